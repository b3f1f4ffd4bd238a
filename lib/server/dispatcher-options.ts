import type { GitError } from '../errors.js'
import type { LimitOptions } from '../limits.js'
import type { ProtocolVersion, Service } from '../protocol/packet.js'
import type { Repository } from '../store/repository.js'
import type { ReceivePackOptions } from './receive-pack/options.js'
import type { UploadPackOptions } from './upload-pack/options.js'
import type { PackQueue } from './upload-pack/pack-queue.js'

/** Describes one request: the repository, the service and the client. */
export interface Access {
  /** The requested path, without outer slashes. No part of it is empty, `.` or `..`. */
  name: string
  /** `git-upload-pack` for a fetch, or `git-receive-pack` for a push. */
  service: Service
  /** The protocol version that the client requested. */
  version: ProtocolVersion
  /** The client's IP address. `webHandler` does not have it. */
  address?: string
  /** Set for a request of Git LFS: one for the links to objects, or for an object's content. */
  lfs?: 'batch' | 'download' | 'upload'
}

/** How one request ended. */
export interface RequestOutcome<A extends Access = Access> {
  /** The request. */
  access: A
  /** The full error, if the request failed. The client may have received only a generic message. */
  error?: GitError
  /** How long the request took. */
  milliseconds: number
}

/** Options, or a function that returns them for each request. */
export type PerRequest<A, Options> = Options | ((access: A) => Options | Promise<Options>)

/** The options common to `httpHandler`, `webHandler` and `daemon`. */
export interface DispatcherOptions<A extends Access> extends LimitOptions {
  /** Returns the named repository. If there is none, it returns null or throws `NOT_FOUND`. */
  open: (
    name: string,
    access: A,
  ) => Repository | null | undefined | Promise<Repository | null | undefined>
  /**
   * Called when the last running request on a repository has ended. The default closes the
   * repository, which frees its files. `open` may return a closed repository again.
   */
  close?: (repo: Repository) => unknown
  /** Whether to accept pushes. By default, true only if an HTTP handler is given `authorize`. */
  allowPush?: boolean
  /** The options for serving a fetch, or a function that returns them for each request. */
  uploadPack?: PerRequest<A, UploadPackOptions>
  /** The options for serving a push, or a function that returns them for each request. */
  receivePack?: PerRequest<A, ReceivePackOptions>
  /** Milliseconds to wait for an idle client, or 0 for no limit. The default is two minutes. */
  timeout?: number
  /** Called once for each request, after it has ended. */
  log?: (outcome: RequestOutcome<A>) => void
  /** @internal A queue that several servers share. By default each has its own. */
  packQueue?: PackQueue
}
