import { fetchPack, type FetchPackStream } from '../client/fetch-pack.js'
import { globMatcher } from '../object/glob.js'
import type { Ref } from '../object/ref.js'
import type { Address } from '../transport/options.js'
import { checkOptions } from '../util/check-options.js'
import { clientOptions, collect, type RemoteOptions, runClient } from './run-client.js'

/** Which refs to list. */
export interface RefSelection {
  /** Lists branches. With neither this nor `tags`, all refs are listed. */
  heads?: boolean
  /** Lists tags. */
  tags?: boolean
  /** Globs that match the last components of a name, such as `main` or `tags/v1.*`. */
  patterns?: readonly string[]
}

/** The options of {@link lsRemote}. */
export interface LsRemoteOptions extends RemoteOptions, RefSelection {
  /** Sent to a protocol version 2 server, as with `git ls-remote --server-option`. */
  serverOptions?: readonly string[]
}

/**
 * Lists a remote's refs.
 *
 * @returns The refs, in the remote's order.
 * @throws The errors listed in `RemoteOptions`.
 *
 * @example
 * const refs = await lsRemote('https://example.com/project.git', { heads: true })
 * for (const { hash, name } of refs) console.log(hash, name)
 */
export async function lsRemote(url: Address, options: LsRemoteOptions = {}): Promise<Ref[]> {
  checkOptions(options, { patterns: 'list' })
  const client = lsRemoteClient(options)
  const refs = collect<Ref>(client.refs)
  await runClient(client, url, options)
  const matches = tailMatcher(options)
  return (await refs).filter((ref) => matches(ref.name))
}

/** Creates a client that lists refs and fetches nothing. The caller applies `patterns`. */
export function lsRemoteClient(options: LsRemoteOptions): FetchPackStream {
  const { heads, tags, serverOptions } = options
  const prefixes = [...(heads ? ['refs/heads/'] : []), ...(tags ? ['refs/tags/'] : [])]
  return fetchPack({ ...clientOptions(options), prefixes, serverOptions })
}

export function tailMatcher({ patterns = [] }: RefSelection): (name: string) => boolean {
  const matchers = patterns.map((pattern) => globMatcher(`*/${pattern}`))
  return (name) => matchers.length === 0 || matchers.some((matches) => matches(`/${name}`))
}
