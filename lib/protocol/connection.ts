import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex, Readable } from '../util/classes.js'
import { afterEnd } from '../util/pipes.js'
import type { Link } from './link.js'

/** How long a peer gets to hang up after we have, before the connection is cut. */
export const LINGER_MS = 2000

/** Ties the life of a connection to the link's. */
export function destroyWithLink(link: Link, bytes: Readable): void {
  bytes.on('error', ignore)
  onAbort(link.wire.signal, () => bytes.destroy())
}

/**
 * Pumps both ways until both are done, or the connection is gone. `explainEnd` may throw a reason
 * for the end of the far end's bytes.
 */
export async function pipeBytes(
  link: Link,
  bytes: Duplex,
  explainEnd?: () => Promise<void>,
): Promise<void> {
  const { wire } = link
  let isGone = false
  let linger: NodeJS.Timeout | undefined
  let stopWaiting = ignore
  const lingered = new Promise<void>((resolve) => (stopWaiting = resolve))
  const send = async (): Promise<void> => {
    for await (const batch of link.outgoing('all')) await link.send(bytes, batch)
    link.isLocalTurn = false
    // Cutting the connection at once could discard our last words on their way.
    bytes.end(() => {
      if (link.isClosed && !isGone) linger = setTimeout(stopWaiting, LINGER_MS)
    })
  }
  const receive = async (): Promise<void> => {
    try {
      await link.receive(bytes, explainEnd)
    } catch (error) {
      if (!link.isClosed) throw error
    }
    // The far end has had its say, so only a blocked write can still be its fault.
    link.isLocalTurn = true
    wire.end()
  }
  const closed = bytes.closed || new Promise((resolve) => bytes.once('close', resolve))
  const flushed = new Promise((resolve) => bytes.once('finish', resolve))

  try {
    const sent = Promise.race([send().then(() => flushed), closed])
    await Promise.race([Promise.all([receive(), sent]), lingered])
    // A client may still be working through what it has received, but a server has lost its audience.
    if (!link.hasClient && !link.isClosed) afterEnd(wire.stream, () => wire.stream.destroy())
  } finally {
    isGone = true
    clearTimeout(linger)
    bytes.destroy()
  }
}
