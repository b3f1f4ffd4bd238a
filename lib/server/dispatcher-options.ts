import type { GitError } from '../errors.js'
import type { LimitOptions } from '../limits.js'
import type { ProtocolVersion, Service } from '../protocol/packet.js'
import type { Repository } from '../store/repository.js'
import type { ReceivePackOptions } from './receive-pack/options.js'
import type { UploadPackOptions } from './upload-pack/options.js'

/** What a client has come for. */
export interface Access {
  /** The repository's path as asked for, without outer slashes. No part is empty, `.` or `..`. */
  name: string
  service: Service
  version: ProtocolVersion
  /** The client's IP address. */
  address?: string
}

/** How one request ended. */
export interface RequestOutcome<A extends Access = Access> {
  access: A
  /** What went wrong, in full. The client was told less. */
  error?: GitError
  milliseconds: number
}

type PerRequest<A, Options> = Options | ((access: A) => Options | Promise<Options>)

/** What `httpHandler` and `daemon` share. */
export interface DispatcherOptions<A extends Access> extends LimitOptions {
  /** Gives the repository of a name. Null, or a `NOT_FOUND` error, says that there is none. */
  open: (
    name: string,
    access: A,
  ) => Repository | null | undefined | Promise<Repository | null | undefined>
  /**
   * Called when the last running request on a repository from `open` has ended. By default it is
   * closed, which frees its files; `open` may still give it again.
   */
  close?: (repo: Repository) => unknown
  /** Whether to take pushes. By default, only if `httpHandler` has an `authorize` to ask. */
  allowPush?: boolean
  uploadPack?: PerRequest<A, UploadPackOptions>
  receivePack?: PerRequest<A, ReceivePackOptions>
  /** Milliseconds to wait for an idle client, or 0 for ever. The default is two minutes. */
  timeout?: number
  /** Hears of each request when it is over. */
  log?: (outcome: RequestOutcome<A>) => void
}
