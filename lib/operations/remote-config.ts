// Resolves the name or URL of a remote. See git-fetch(1), "GIT URLS" and "REMOTES".
import { GitError } from '../errors.js'
import { shortName } from '../object/ref.js'
import { afterLastEmptyValue } from '../store/config/config.js'
import type { Config } from '../store/repository.js'
import { type Address, isStream } from '../transport/options.js'
import { displayUrl, redact } from '../transport/url.js'
import { parseRefspec, type Refspec } from './refspec.js'

/** A remote's configuration. A URL or a path is a remote with no name. */
export interface Remote {
  name?: string
  /** The fetch URL, after `insteadOf` rewriting. */
  url: string
  /** What to connect to: `url`, unless the remote is a stream. */
  address: Address
  pushUrls: string[]
  /** One of the remote's own settings, such as `tagOpt`. */
  setting: (key: string) => string[]
  flag: (key: string) => boolean | undefined
  refspecs: (direction: 'fetch' | 'push') => Refspec[]
}

/** Reads the settings under `remote.<name>`. */
export function remoteSettings(
  config: Config,
  name: string,
): Pick<Remote, 'setting' | 'flag' | 'refspecs'> {
  const section = `remote.${name.replaceAll('\n', ' ')}`
  const setting = (key: string): string[] => config.getAll(`${section}.${key}`)
  return {
    setting,
    flag: (key) => config.getBoolean(`${section}.${key}`),
    refspecs: (direction) => setting(direction).map((text) => parseRefspec(text, direction)),
  }
}

export function resolveRemote(config: Config, given: Address): Remote {
  const text = isStream(given) ? 'a stream' : String(given)
  // A URL may have settings too, as the source of a partial clone does.
  const { setting, flag, refspecs } = remoteSettings(config, redact(text))
  const configured = afterLastEmptyValue(setting('url'))
  const name = configured.length > 0 ? text : undefined
  const urls = name ? configured : [text]

  const rewritten = (url: string): string => rewrite(config, 'insteadof', url) ?? url
  const explicit = afterLastEmptyValue(setting('pushurl')).map(rewritten)
  // If `pushInsteadOf` matches any URL, only the matching URLs are pushed to.
  const aliases = urls.flatMap((url) => rewrite(config, 'pushinsteadof', url) ?? [])
  const pushUrls = [explicit, aliases].find((list) => list.length > 0) ?? urls.map(rewritten)
  const url = rewritten(urls[0])
  return { name, url, address: isStream(given) ? given : url, pushUrls, setting, flag, refspecs }
}

/** The settings with which git fetches the objects that a filter omitted. */
export function promisorSettings(name: string, filter: string): Record<string, string> {
  return {
    'core.repositoryformatversion': '1',
    [`remote.${name}.promisor`]: 'true',
    [`remote.${name}.partialclonefilter`]: filter,
  }
}

/** A URL as git shows it after "From" and "To": with no user at all. */
export function anonymousUrl(url: string): string {
  return displayUrl(url).replace(/^([a-z+]+:\/\/)[^/]*@|^[^/:]*@(?=[^/]*:)/i, '$1')
}

export function pushRemote(config: Config, branch: string | null): string {
  const own = branch && config.get(`branch.${shortName(branch)}.pushRemote`)
  return own ?? config.get('remote.pushDefault') ?? defaultRemote(config, branch)
}

/** Returns the branch's upstream remote, else `origin`, else the only remote. */
export function defaultRemote(config: Config, branch?: string | null): string {
  const upstream = branch && config.get(`branch.${shortName(branch)}.remote`)
  const names = new Set(
    config.entries().flatMap(({ key }) => /^remote\.(.+)\.url$/s.exec(key)?.[1] ?? []),
  )
  if (upstream) return upstream
  if (names.has('origin')) return 'origin'
  if (names.size === 1) return [...names][0]
  throw new GitError(
    'INVALID_ARGUMENT',
    "no remote was given, and there is none named 'origin'; give a URL or a remote's name",
  )
}

/**
 * Applies `url.<base>.<kind>`. The longest prefix is used; in a tie, the first base in the config.
 */
function rewrite(config: Config, kind: string, url: string): string | undefined {
  const rules = config.entries().flatMap(({ key, value: prefix }) => {
    const isRule = key.startsWith('url.') && key.endsWith(`.${kind}`) && prefix !== null
    return isRule ? { base: key.slice('url.'.length, -kind.length - 1), prefix } : []
  })
  const bases = rules.map(({ base }) => base)
  const best = rules
    .filter(({ prefix }) => url.startsWith(prefix))
    .sort(
      (a, b) => b.prefix.length - a.prefix.length || bases.indexOf(a.base) - bases.indexOf(b.base),
    )
    .at(0)
  return best && best.base + url.slice(best.prefix.length)
}
