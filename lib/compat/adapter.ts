import duplexify from 'duplexify'
import { clientStreams, Sources } from '../protocol/sources.js'
import type { Duplex, Transform } from '../util/classes.js'

/**
 * Joins `incoming`, `inner` and `outgoing` into one duplex, which fails and is destroyed with
 * `inner`.
 */
export function adapt(incoming: Transform, inner: Duplex, outgoing: Transform): Duplex {
  incoming.pipe(inner).pipe(outgoing)
  const outer = duplexify.obj(incoming, outgoing) as unknown as Duplex
  const isClient = clientStreams.has(inner)
  if (isClient) clientStreams.add(outer)
  inner.on('error', (error) => outer.destroy(error))
  outer.on('close', () => inner.destroy())
  new Sources(outer, (error) => {
    // The other adapter is also destroyed after a normal end, which is not a failure.
    if (!outgoing.readableEnded) inner.destroy(isClient ? error : undefined)
  })
  return outer
}
