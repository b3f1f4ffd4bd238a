import duplexify from 'duplexify'
import { clientStreams, Sources } from '../protocol/sources.js'
import type { Duplex, Transform } from '../util/classes.js'

/** `inner` with a translation on either side, as one duplex that fails and is destroyed with it. */
export function adapt(incoming: Transform, inner: Duplex, outgoing: Transform): Duplex {
  incoming.pipe(inner).pipe(outgoing)
  const outer = duplexify.obj(incoming, outgoing) as unknown as Duplex
  const isClient = clientStreams.has(inner)
  if (isClient) clientStreams.add(outer)
  inner.on('error', (error) => outer.destroy(error))
  outer.on('close', () => inner.destroy())
  new Sources(outer, (error) => {
    // The other adapter is destroyed when this one is done, which is no failure.
    if (!outgoing.readableEnded) inner.destroy(isClient ? error : undefined)
  })
  return outer
}
