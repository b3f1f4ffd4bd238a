import { basename, dirname, sep } from 'node:path'
import type { DepthOptions } from '../client/fetch-options.js'
import { fetchPack, type FetchPackOptions } from '../client/fetch-pack.js'
import { fsckOptions } from '../index-pack/fsck-settings.js'
import { indexPack, type IndexPackResult, type IndexPackStream } from '../index-pack/index-pack.js'
import type { IndexPackOptions } from '../index-pack/options.js'
import type { Ref } from '../object/ref.js'
import type { Advertisement } from '../protocol/advertisement.js'
import { URI_PROTOCOLS } from '../protocol/packfile-uris.js'
import type { ShallowUpdate } from '../protocol/shallow-update.js'
import { walkHaves } from '../revwalk/haves.js'
import type { Config, Repository } from '../store/repository.js'
import type { Address, ConnectOptions } from '../transport/options.js'
import { ignore } from '../util/callbacks.js'
import type { LfsOptions } from './lfs/options.js'
import type { PackfileUriContext } from './packfile-uris.js'
import { clientOptions, type RemoteOptions, runClient } from './run-client.js'

/** The options that `clone` and `fetch` share. */
export interface TransferOptions extends RemoteOptions, DepthOptions, LfsOptions {
  /**
   * A partial clone filter, such as `blob:none` or `tree:0`. Git, and the functions of
   * `git-duplex/content`, fetch the omitted objects when they need them.
   */
  filter?: string
  /** Checks each object as `git fsck` does. The default is `fetch.fsckObjects`, then `transfer.fsckObjects`. */
  strict?: IndexPackOptions['strict']
  /** Called with each warning of the `strict` check, and of `lfs.allowMissing`. */
  onWarning?: IndexPackOptions['onWarning']
  /** Sent to a protocol version 2 server, as with `git fetch --server-option`. */
  serverOptions?: readonly string[]
  /** Lets a version 2 server send messages and keep-alives during negotiation too. */
  sidebandAll?: boolean
  /**
   * The schemes (`http`, `https`) of the URLs from which the server may have us download packs. It
   * chooses the hosts. The default is `fetch.uriProtocols`, or else none.
   */
  uriProtocols?: readonly string[]
  /** @internal The options for a packfile URI at another origin, in place of the remote's. */
  uriOptions?: (url: URL) => Promise<ConnectOptions>
}

export type DownloadOptions = TransferOptions &
  Pick<FetchPackOptions, 'prefixes' | 'thin' | 'includeTag' | 'objectFormat'> & {
    /** @internal As for `fetchPack`. */
    takeRef?: FetchPackOptions['takeRef']
  }

/** What to download, decided once the remote's refs are known. */
export interface DownloadRequest {
  repo: Repository
  want: readonly string[]
  /** The shallow commits to send. The default is the repository's. */
  shallow?: Iterable<string>
  /** Where the walk for haves starts. The default is the repository's refs. */
  tips?: AsyncIterable<string>
}

export interface DownloadResult extends ShallowUpdate {
  /** The server's own pack. Its `links` also cover the packs that came from URIs. */
  pack?: IndexPackResult
}

export function hasDepthOptions({ depth, deepenSince, deepenNot = [] }: DepthOptions): boolean {
  return Boolean(depth) || deepenSince !== undefined || deepenNot.length > 0
}

/**
 * Pipes `fetchPack` into `indexPack`. `decide` chooses the wants once the refs are listed.
 * `connect` replaces the transport. Packs that the server lists as URIs are stored too.
 */
export async function downloadPack(
  address: Address,
  options: DownloadOptions,
  decide: (refs: Ref[], server: Advertisement) => Promise<DownloadRequest>,
  connect = runClient,
): Promise<DownloadResult> {
  const { signal, limits, onProgress, filter, threads } = options
  let repository: Repository | undefined
  let indexer: IndexPackStream | undefined
  let uriContext: PackfileUriContext | undefined
  const client = fetchPack({
    ...options,
    ...clientOptions(options),
    timeout: undefined,
    async plan(refs, server) {
      const { repo, want, shallow, tips } = await decide(refs, server)
      repository = repo
      if (want.length === 0) return {}
      const fsck = await fsckOptions(repo.config, 'fetch', {
        strict: options.strict,
        onWarning: options.onWarning,
        format: repo.objectFormat,
        cwd: enclosingWorkTree(repo),
      })
      if (client.destroyed) return {}
      // Read lazily, because `client.shallow` is filled only after this function returns.
      const boundary = { [Symbol.iterator]: () => [...client.shallow, ...(shallow ?? [])].values() }
      const promisor =
        filter !== undefined && refs.map((ref) => `${ref.hash} ${ref.name}\n`).join('')
      const indexOptions = {
        signal,
        limits,
        onProgress,
        threads,
        ...fsck,
        promisor,
        links: true,
        shallow: boundary,
        isPartOfSet: () => client.packfileUris.length > 0,
      }
      const uriProtocols = [...(options.uriProtocols ?? uriProtocolsIn(repo.config))]
      uriContext = { repo, indexOptions, protocols: uriProtocols, address, options }
      indexer = indexPack(repo, indexOptions)
      indexer.result.catch((error: unknown) => client.destroy(error as Error))
      client.pack.pipe(indexer)
      const have = walkHaves(repo, {
        signal,
        limits,
        tips,
        common: refs.map((ref) => ref.commit ?? ref.hash),
      })
      return { want, have, uriProtocols, shallow: shallow ?? (await repo.shallow()) }
    },
  })
  try {
    await connect(client, address, { ...options, repository: () => repository })
    let pack = await indexer?.result
    if (pack && uriContext && client.packfileUris.length > 0) {
      const { addPackfileUris } = await import('./packfile-uris.js')
      pack = await addPackfileUris(pack, client.packfileUris, uriContext)
    }
    return { pack, shallow: client.shallow, unshallow: client.unshallow }
  } finally {
    // The indexer's temporary file must be removed before the caller removes its directory.
    await indexer?.destroy().result.catch(ignore)
  }
}

/** As in git, schemes that are not supported are ignored. */
function uriProtocolsIn(config: Config): string[] {
  const listed = config.get('fetch.uriProtocols')?.split(',') ?? []
  return URI_PROTOCOLS.filter((scheme) => listed.includes(scheme))
}

/** Inside a work tree, git resolves a relative path in a setting from the top of the work tree. */
function enclosingWorkTree({ path }: Repository): string | undefined {
  if (path === undefined || basename(path) !== '.git') return undefined
  return process.cwd().startsWith(dirname(path) + sep) ? dirname(path) : undefined
}
