import { fetchPack } from '../client/fetch-pack.js'
import { globMatcher } from '../object/glob.js'
import type { Ref } from '../object/ref.js'
import type { Address } from '../transport/options.js'
import { checkOptions } from '../util/check-options.js'
import { clientOptions, collect, type RemoteOptions, runClient } from './run-client.js'

export interface RefSelection {
  /** Branches. With neither this nor `tags`, all refs are listed. */
  heads?: boolean
  tags?: boolean
  /** Globs, each matched against the end of a name from a slash on: `main`, `tags/v1.*`. */
  patterns?: readonly string[]
}

export interface LsRemoteOptions extends RemoteOptions, RefSelection {
  serverOptions?: readonly string[]
}

/** A remote's refs, in the order that it lists them. */
export async function lsRemote(url: Address, options: LsRemoteOptions = {}): Promise<Ref[]> {
  checkOptions(options, { patterns: 'list' })
  const { serverOptions } = options
  const client = fetchPack({
    ...clientOptions(options),
    prefixes: lsRemotePrefixes(options),
    serverOptions,
  })
  const refs = collect<Ref>(client.refs)
  await runClient(client, url, options)
  const matches = tailMatcher(options)
  return (await refs).filter((ref) => matches(ref.name))
}

export function lsRemotePrefixes({ heads, tags }: RefSelection): string[] {
  return [...(heads ? ['refs/heads/'] : []), ...(tags ? ['refs/tags/'] : [])]
}

export function tailMatcher({ patterns = [] }: RefSelection): (name: string) => boolean {
  const matchers = patterns.map((pattern) => globMatcher(`*/${pattern}`))
  return (name) => matchers.length === 0 || matchers.some((matches) => matches(`/${name}`))
}
