import { GitError } from '../errors.js'
import type { Config } from '../store/repository.js'

/** What the config says of a remote. A URL or a path is a remote with no name. */
export interface Remote {
  name?: string
  /** After `insteadOf`. */
  url: string
  pushUrls: string[]
  /** One of the remote's own settings, such as `fetch`. */
  setting(key: string): string[]
  flag(key: string): boolean | undefined
}

export function resolveRemote(config: Config, nameOrUrl: string | URL): Remote {
  const given = String(nameOrUrl)
  const urls = given.includes('\n') ? [] : config.getAll(`remote.${given}.url`)
  const name = urls.length > 0 ? given : undefined
  const setting = (key: string): string[] => (name ? config.getAll(`remote.${name}.${key}`) : [])
  const flag = (key: string): boolean | undefined =>
    name ? config.getBoolean(`remote.${name}.${key}`) : undefined
  if (!name) urls.push(given)

  const rewritten = (url: string): string => rewrite(config, 'insteadof', url) ?? url
  const explicit = setting('pushurl').map(rewritten)
  const pushUrls =
    explicit.length > 0
      ? explicit
      : urls.map((url) => rewrite(config, 'pushinsteadof', url) ?? rewritten(url))
  return { name, url: rewritten(urls[0]), pushUrls, setting, flag }
}

/** The remote that the branch follows, else `origin`, else the only one. */
export function defaultRemote(config: Config, branch?: string | null): string {
  const followed = branch && config.get(`branch.${branch.replace(/^refs\/heads\//, '')}.remote`)
  const names = new Set(
    config.entries().flatMap(({ key }) => /^remote\.(.+)\.url$/s.exec(key)?.[1] ?? []),
  )
  if (followed) return followed
  if (names.has('origin')) return 'origin'
  if (names.size === 1) return [...names][0]
  throw new GitError(
    'INVALID_ARGUMENT',
    "no remote was given, and there is none named 'origin'; give a URL or a remote's name",
  )
}

/** The longest matching prefix wins. */
function rewrite(config: Config, kind: string, url: string): string | undefined {
  let best: { base: string; prefix: string } | undefined
  for (const { key, value: prefix } of config.entries()) {
    if (!key.startsWith('url.') || !key.endsWith(`.${kind}`) || prefix === null) continue
    if (!url.startsWith(prefix) || prefix.length <= (best?.prefix.length ?? -1)) continue
    best = { base: key.slice('url.'.length, -kind.length - 1), prefix }
  }
  return best && best.base + url.slice(best.prefix.length)
}
