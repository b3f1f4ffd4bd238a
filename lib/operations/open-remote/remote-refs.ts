// See gitprotocol-v2(5), "ls-refs", and gitprotocol-pack(5), "Reference Discovery".
import { fetchPack } from '../../client/fetch-pack.js'
import { expandName, isRefName, prefixMatcher, type Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/packet.js'
import { byName } from '../../store/refs/sorted-batches.js'
import { checkArgument } from '../../util/check-options.js'
import { clientOptions, collect } from '../run-client.js'
import { Batcher } from './batcher.js'
import type { RemoteConnection } from './connection.js'
import type { OpenRemoteOptions } from './options.js'

const DEFAULT_MAX_AGE = 1000

/** What is known of the refs since one point in time. */
interface Listing {
  /** Every ref with one of these prefixes is in `refs`. */
  prefixes: string[]
  refs: Map<string, Ref>
  unborn?: string
  expires: number
}

/** A remote's refs. Only those that are needed are listed, and a listing is reused for `maxAge`. */
export class RemoteRefs {
  /** The names that `get` has found. */
  readonly used = new Set<string>()
  readonly #batcher = new Batcher()
  #listing: Listing = { prefixes: [], refs: new Map(), expires: 0 }

  constructor(
    private readonly connection: RemoteConnection,
    private readonly options: OpenRemoteOptions,
  ) {}

  /** Connects, and returns what the server offers. Before version 2, that includes all refs. */
  open(): Promise<Advertisement> {
    return this.#list([])
  }

  async get(name: string, signal?: AbortSignal): Promise<Ref | null> {
    checkArgument("a ref's name", name, 'string')
    if (!isRefName(name)) return null
    // A short name is tried in several places, of which this is the first. One request lists all.
    const short = /^refs\/(?!heads\/|tags\/|remotes\/)(.*)/.exec(name)?.[1]
    const { refs } = await this.#cover(short ? expandName(short).slice(1) : [name], signal)
    const ref = refs.get(name)
    if (ref) this.used.add(name)
    return ref ? { ...ref } : null
  }

  async target(name: string): Promise<string | null> {
    const ref = await this.get(name)
    return (ref || name !== 'HEAD' ? ref?.target : this.#listing.unborn) ?? null
  }

  /** The refs with one of the prefixes, in byte order. The prefix '' includes HEAD. */
  async list(prefixes: readonly string[], signal?: AbortSignal): Promise<Ref[]> {
    if (prefixes.length === 0) return []
    const { refs } = await this.#cover(prefixes, signal)
    const matches = prefixMatcher(prefixes)
    return [...refs.values()].filter(({ name }) => matches(name)).sort(byName)
  }

  /** Makes the next lookup list the refs anew. A listing that is under way may be outdated too. */
  async expire(): Promise<void> {
    await this.#batcher.add('expire', [], () => {
      this.#listing.expires = 0
      return Promise.resolve()
    })
  }

  async #cover(prefixes: readonly string[], signal?: AbortSignal): Promise<Listing> {
    this.connection.checkOpen()
    if (this.#unlisted(prefixes).length === 0) return this.#listing
    const listBatch = async (all: string[], batchSignal: AbortSignal): Promise<void> => {
      const unlisted = this.#unlisted(all)
      if (unlisted.length > 0) await this.#list(this.#isExpired ? all : unlisted, batchSignal)
    }
    await this.#batcher.add('list', prefixes, listBatch, signal)
    return this.#listing
  }

  get #isExpired(): boolean {
    return performance.now() >= this.#listing.expires
  }

  #unlisted(prefixes: readonly string[]): readonly string[] {
    const listed = this.#listing.prefixes
    if (this.#isExpired || listed.length === 0) return prefixes
    const isListed = prefixMatcher(listed)
    return prefixes.filter((prefix) => !isListed(prefix))
  }

  #list(prefixes: readonly string[], signal?: AbortSignal): Promise<Advertisement> {
    const { serverOptions, maxAge = DEFAULT_MAX_AGE } = this.options
    const freshRefs = this.#isExpired
    return this.connection.use({ freshRefs, signal }, async (run) => {
      const client = fetchPack({
        ...clientOptions(this.options),
        serverOptions,
        skipsLsRefs: prefixes.length === 0,
        prefixHints: prefixes.includes('') ? [] : prefixes,
      })
      const refs = collect<Ref>(client.refs)
      await run(client)
      const found = await refs
      const { version, unborn } = client.server
      const expires = performance.now() + maxAge
      const listing = freshRefs ? { prefixes: [], refs: new Map(), expires } : this.#listing
      this.#listing = listing
      this.#listing.prefixes = [...listing.prefixes, ...(version === 2 ? prefixes : [''])]
      this.#listing.unborn ??= unborn
      for (const ref of found) this.#listing.refs.set(ref.name, ref)
      return client.server
    })
  }
}
