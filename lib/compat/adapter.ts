import duplexify from 'duplexify'
import type { Duplex, Transform } from '../stream/classes.js'
import { speakers, watchSources } from '../stream/pipes.js'

/** `inner` with a translation on either side, as one duplex that fails and is destroyed with it. */
export function adapt(incoming: Transform, inner: Duplex, outgoing: Transform): Duplex {
  incoming.pipe(inner).pipe(outgoing)
  const outer = duplexify.obj(incoming, outgoing) as unknown as Duplex
  inner.on('error', (error) => outer.destroy(error))
  outer.on('close', () => inner.destroy())
  const onSourceFailure = (error: Error): void => {
    // The other adapter is destroyed when this one is done, which is no failure.
    if (!outgoing.readableEnded) inner.destroy(speakers.has(inner) ? error : undefined)
  }
  watchSources(outer, onSourceFailure, 'CONNECTION_FAILED')
  return outer
}
