// Stores the packs that a server lists as URIs. See Documentation/technical/packfile-uri.adoc in
// git's source.
import { pipeline } from 'node:stream/promises'
import { GitError } from '../errors.js'
import { indexPack, type IndexPackResult } from '../index-pack/index-pack.js'
import type { IndexPackOptions } from '../index-pack/options.js'
import type { PackLinks } from '../pack/indexer/link-table.js'
import { hasProtocol, type PackfileUri, URI_PROTOCOLS } from '../protocol/packfile-uris.js'
import type { Repository } from '../store/repository.js'
import { download } from '../transport/http/download.js'
import { type Address, type ConnectOptions, isStream } from '../transport/options.js'
import { generatorStream } from '../util/generator-stream.js'

/** What the packs of one fetch share. */
export interface PackfileUriContext {
  /** A quarantine, since a pack's hash is known only once the pack is stored. */
  repo: Repository
  indexOptions: IndexPackOptions
  protocols: readonly string[]
  /** The remote that listed the URIs. */
  address: Address
  options: ConnectOptions & { uriOptions?: (url: URL) => Promise<ConnectOptions> }
}

/**
 * Downloads and stores the packs, one at a time, then runs the checks that need all of them.
 * Returns the result for the server's own pack, `first`, with the links of all the packs.
 */
export async function addPackfileUris(
  first: IndexPackResult,
  uris: readonly PackfileUri[],
  context: PackfileUriContext,
): Promise<IndexPackResult> {
  const packs = [first]
  for (const uri of uris) packs.push(await addPackAt(uri, context))
  for (const pack of packs) await pack.finishChecks?.(context.options.signal)
  return { ...first, links: joinLinks(packs.flatMap(({ links }) => links ?? [])) }
}

async function addPackAt(
  { hash, uri }: PackfileUri,
  { repo, indexOptions, protocols, address, options }: PackfileUriContext,
): Promise<IndexPackResult> {
  const url = new URL(uri)
  const href = isStream(address) ? '' : String(address)
  const remote = hasProtocol(href, URI_PROTOCOLS) ? new URL(href) : undefined
  const own = url.origin === remote?.origin ? undefined : await options.uriOptions?.(url)
  const bytes = generatorStream(
    (signal) => download(url, { ...(own ?? options), signal, remote, protocols }),
    { signal: options.signal },
  )
  // Completing a thin pack would change its hash.
  const indexer = indexPack(repo, { ...indexOptions, fixThin: false })
  const [piped] = await Promise.allSettled([pipeline(bytes, indexer), indexer.result])
  if (piped.status === 'rejected') throw piped.reason
  const pack = await indexer.result
  if (pack.checksum === hash) return pack
  throw new GitError(
    'CORRUPT_PACK',
    `the pack from ${url.origin} is not ${hash}, which the server listed; try again, or turn off fetch.uriProtocols`,
  )
}

/** The links of several packs, as if they were one. */
function joinLinks(all: readonly PackLinks[]): PackLinks {
  const typeOf: PackLinks['typeOf'] = (id) =>
    all.find((links) => links.typeOf(id))?.typeOf(id) ?? null
  return {
    typeOf,
    *externalObjects() {
      for (const links of all)
        for (const link of links.externalObjects()) if (typeOf(link.id) !== link.type) yield link
    },
    *missingParents() {
      for (const links of all)
        for (const link of links.missingParents()) if (typeOf(link.parent) !== 'commit') yield link
    },
  }
}
