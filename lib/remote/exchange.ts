import { toGitError } from '../errors.js'
import type { Duplex, Readable } from '../stream/classes.js'
import { ignore } from '../stream/link.js'
import type { OnProgress } from '../stream/progress.js'
import { connect, type ConnectOptions } from '../transport/connect.js'
import type { ProtocolVersion } from '../wire/packet.js'
import type { ClientOptions } from '../client/session.js'

/** What every operation takes. */
export interface RemoteOptions extends ConnectOptions {
  version?: ProtocolVersion
  onProgress?: OnProgress
  /** Ask the server for no progress meters. The default is true unless there is an `onProgress`. */
  quiet?: boolean
}

/** The part of an operation's options that is for its client stream. The transport keeps the time. */
export function clientOptions({
  version,
  signal,
  limits,
  onProgress,
  quiet = !onProgress,
}: RemoteOptions): ClientOptions & { quiet: boolean } {
  return { version, signal, limits, quiet }
}

/** Pipes a client to `url` and back, and settles when it has finished. */
export function exchange(
  client: Duplex & { progress: Readable },
  url: string | URL,
  options: RemoteOptions,
): Promise<void> {
  const { onProgress } = options
  const finished = new Promise<void>((resolve, reject) =>
    client.on('error', reject).on('close', resolve),
  )
  // The caller may first be waiting on a sub-stream, which fails with the same error.
  finished.catch(ignore)
  if (onProgress) {
    client.progress.setEncoding('utf8').on('data', (message: string) => {
      try {
        onProgress({ phase: 'remote', message })
      } catch (error) {
        client.destroy(toGitError(error, 'CALLBACK_FAILED', 'onProgress failed'))
      }
    })
  }
  client.pipe(connect(url, options)).pipe(client)
  return finished
}

/** All that a sub-stream of objects gives. */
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
