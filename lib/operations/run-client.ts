import type { ClientOptions } from '../client/advertisement.js'
import { toGitError } from '../errors.js'
import type { LfsEndpointOptions } from '../lfs/client/options.js'
import type { Advertisement } from '../protocol/advertisement.js'
import type { ProtocolVersion } from '../protocol/packet.js'
import { connect } from '../transport/connect.js'
import type { Address, ConnectOptions } from '../transport/options.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex, Readable } from '../util/classes.js'
import type { OnProgress } from '../util/progress.js'

/**
 * The options that every operation takes.
 *
 * Any operation can fail with `INVALID_ARGUMENT`, `INVALID_URL`, `NOT_FOUND`, `AUTH_FAILED`,
 * `CONNECTION_FAILED`, `CONNECTION_CLOSED`, `HTTP_ERROR`, `REMOTE_ERROR`, `PROTOCOL_ERROR`,
 * `UNSUPPORTED`, `LIMIT_EXCEEDED`, `TIMEOUT`, `ABORTED`, `CALLBACK_FAILED` or `IO_ERROR`.
 */
export interface RemoteOptions extends ConnectOptions, LfsEndpointOptions {
  /** The protocol version to request. The server may answer with an older one. */
  version?: ProtocolVersion
  /**
   * Called with local progress, and with the remote's messages as `{ phase: 'remote', message }`.
   */
  onProgress?: OnProgress
  /** Requests no progress meters from the server. True by default unless `onProgress` is set. */
  quiet?: boolean
  /** @internal Called if a pushed pack is seen to have an LFS pointer. */
  onLfsPointer?: () => void
}

/** Selects the options for the client stream. `timeout` is omitted: the transport enforces it. */
export function clientOptions({
  version,
  signal,
  limits,
  onProgress,
  quiet = !onProgress,
}: RemoteOptions): ClientOptions & { quiet: boolean } {
  return { version, signal, limits, quiet }
}

type Client = Duplex & { progress: Readable; server: Advertisement }

/** Pipes a client to a remote and back, and settles when it has finished. */
export function runClient(client: Client, address: Address, options: RemoteOptions): Promise<void> {
  const done = clientFinished(client, options)
  client.pipe(connect(address, options)).pipe(client)
  return done
}

/** Reports a client's progress until it closes or fails. */
export function clientFinished(client: Client, { onProgress }: RemoteOptions): Promise<void> {
  if (onProgress) {
    client.progress.setEncoding('utf8').on('data', (message: string) => {
      try {
        onProgress({ phase: 'remote', message })
      } catch (error) {
        client.destroy(toGitError(error, 'CALLBACK_FAILED', 'onProgress failed'))
      }
    })
  }
  const done = new Promise<void>((resolve, reject) =>
    client.on('error', reject).on('close', resolve),
  )
  // The caller may first be waiting on a sub-stream, which fails with the same error.
  done.catch(ignore)
  return done
}

/**
 * Collects a sub-stream's items. Unlike `toArray`, it creates no promise for each item, and its
 * rejection may be left unhandled.
 */
export function collect<Item>(stream: Readable): Promise<Item[]> {
  const items: Item[] = []
  const all = new Promise<Item[]>((resolve, reject) => {
    stream
      .on('data', (item: Item) => items.push(item))
      .on('end', () => resolve(items))
      .on('error', reject)
  })
  all.catch(ignore)
  return all
}
