import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex, Readable } from '../util/classes.js'
import { afterEnd } from '../util/pipes.js'
import type { Link } from './link.js'

/** How long a peer gets to hang up after we have, before the connection is cut. */
export const LINGER_MS = 2000

/** Destroys a connection when the link fails or is destroyed. */
export function destroyWithLink(link: Link, bytes: Readable): void {
  bytes.on('error', ignore)
  onAbort(link.wire.signal, () => bytes.destroy())
}

/**
 * Sends the link's packets and receives the peer's, until both directions have ended or the
 * connection closes. `explainEnd` may throw the reason why the peer's bytes ended.
 */
export async function pipeBytes(
  link: Link,
  bytes: Duplex,
  explainEnd?: () => Promise<void>,
): Promise<void> {
  const { wire } = link
  let isClosed = false
  let linger: NodeJS.Timeout | undefined
  let stopWaiting = ignore
  const lingered = new Promise<void>((resolve) => (stopWaiting = resolve))
  const send = async (): Promise<void> => {
    for await (const batch of link.outgoing('all')) await link.send(bytes, batch)
    link.isLocalTurn = false
    // Cutting the connection at once could discard bytes that are still being sent.
    bytes.end(() => {
      if (link.isClosed && !isClosed) linger = setTimeout(stopWaiting, LINGER_MS)
    })
  }
  const receive = async (): Promise<void> => {
    try {
      await link.receive(bytes, explainEnd)
    } catch (error) {
      if (!link.isClosed) throw error
    }
    // The peer has finished sending. From here, time out only if a write blocks.
    link.isLocalTurn = true
    wire.end()
  }
  const closed = bytes.closed || new Promise((resolve) => bytes.once('close', resolve))
  const flushed = new Promise((resolve) => bytes.once('finish', resolve))

  try {
    const sent = Promise.race([send().then(() => flushed), closed])
    await Promise.race([Promise.all([receive(), sent]), lingered])
    // A client may still be reading what it has received. A server whose client has gone must stop.
    if (!link.hasClient && !link.isClosed) afterEnd(wire.stream, () => wire.stream.destroy())
  } finally {
    isClosed = true
    clearTimeout(linger)
    bytes.destroy()
  }
}
