import type { ClientOptions } from '../client/advertisement.js'
import type { SendPackStream } from '../client/send-pack.js'
import { toGitError } from '../errors.js'
import type { Advertisement } from '../protocol/advertisement.js'
import type { ProtocolVersion } from '../protocol/packet.js'
import { connect } from '../transport/connect.js'
import type { Address, ConnectOptions } from '../transport/options.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex, Readable } from '../util/classes.js'
import type { OnProgress } from '../util/progress.js'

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

/** Decides on a push. If that fails, the server gets a proper goodbye, which keeps an error out of its log. */
export async function endPushOnError<T>(
  client: SendPackStream,
  done: Promise<void>,
  decide: () => T | Promise<T>,
): Promise<T> {
  try {
    return await decide()
  } catch (error) {
    client.commands.end()
    await done.catch(ignore)
    throw error
  }
}
