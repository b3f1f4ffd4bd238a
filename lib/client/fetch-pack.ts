import { checkOptions } from '../util/check-options.js'
import {
  advertisement,
  type AdvertisementOptions,
  type AdvertisementStream,
} from './advertisement.js'
import { joinLinks } from './client-stream.js'
import {
  negotiator,
  type NegotiatorOptions,
  type NegotiatorStream,
  planKinds,
} from './negotiator.js'
import { prefixesFor } from './wants.js'

/** The options of {@link fetchPack}: those of its two links. */
export interface FetchPackOptions extends AdvertisementOptions, NegotiatorOptions {}

/** What {@link fetchPack} returns: the sub-streams and results of its two links. */
export interface FetchPackStream
  extends NegotiatorStream, Pick<AdvertisementStream, 'refs' | 'server'> {}

/**
 * The client end of a fetch: `advertisement()` piped to `negotiator()`. Pipe it to a transport and
 * back. Its `'error'` event reports every failure of the exchange.
 *
 * @example
 * const client = fetchPack({ want: ['refs/heads/main'] })
 * client.pipe(connect('https://example.com/project.git')).pipe(client)
 * client.pack.pipe(createWriteStream('main.pack'))
 */
export function fetchPack(options: FetchPackOptions = {}): FetchPackStream {
  checkOptions(options, planKinds)
  const { want, prefixes, includeTag } = options
  const needsOnlyWants = typeof want === 'object' && !prefixes && !('plan' in options)
  const prefixHints = needsOnlyWants ? prefixesFor(want, includeTag) : options.prefixHints

  const listing = advertisement({ ...options, prefixHints })
  const fetching = negotiator(options)
  const client = joinLinks(listing, fetching)

  const { refs, server } = listing
  const { pack, progress, wanted, shallow, unshallow, packfileUris } = fetching
  const lists = { wanted, shallow, unshallow, packfileUris }
  return Object.assign(client, { refs, server, pack, progress, ...lists })
}
