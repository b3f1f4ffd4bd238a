// Settings that may be limited to some URLs. See git-config(1), "http.<url>.*", and
// gitcredentials(7), "CREDENTIAL CONTEXTS".
import { afterLastEmptyValue, parseBoolean, parseNumber } from '../../store/config/config.js'
import { parsePath } from '../../store/config/path.js'
import type { Config } from '../../store/repository.js'
import { percentDecode } from '../../util/text.js'

/** How specific a matching pattern is: its host length, its path length, and 1 if it has a user. */
type Specificity = readonly [number, number, number]

const UNSCOPED: Specificity = [0, 0, 0]

/** One section's settings for one URL. The environment variable `variable` overrides a setting. */
export class UrlSettings {
  readonly #values = new Map<string, (string | null)[]>()

  constructor(
    config: Config,
    private readonly section: 'http' | 'credential',
    url: URL,
  ) {
    const best = new Map<string, Specificity>()
    for (const { key, value } of config.entries()) {
      if (!key.startsWith(`${section}.`)) continue
      const dot = key.lastIndexOf('.')
      const [pattern, name] = [key.slice(section.length + 1, dot), key.slice(dot + 1)]
      const specificity =
        dot === section.length ? UNSCOPED : matchUrl(pattern, url, section === 'credential')
      // Every matching `credential` setting applies, but only the most specific `http` setting.
      if (
        !specificity ||
        (section === 'http' && compare(specificity, best.get(name) ?? UNSCOPED) < 0)
      )
        continue
      best.set(name, specificity)
      this.#values.set(name, [...(this.#values.get(name) ?? []), value])
    }
  }

  text(name: string, variable?: string): string | undefined {
    return this.#last(name, variable, (_, value) => value ?? '')
  }

  path(name: string, variable?: string): string | undefined {
    return parsePath(this.text(name, variable))
  }

  flag(name: string, variable?: string): boolean | undefined {
    return this.#last(name, variable, parseBoolean)
  }

  number(name: string, variable?: string): number | undefined {
    return this.#last(name, variable, parseNumber)
  }

  list(name: string): string[] {
    return afterLastEmptyValue(
      (this.#values.get(name.toLowerCase()) ?? []).map((value) => value ?? ''),
    )
  }

  #last<T>(
    name: string,
    variable: string | undefined,
    parse: (key: string, value: string | null) => T,
  ): T | undefined {
    const override = variable && process.env[variable]
    if (variable && override !== undefined) return override ? parse(variable, override) : undefined
    const value = this.#values.get(name.toLowerCase())?.at(-1)
    return value === undefined ? undefined : parse(`${this.section}.${name}`, value)
  }
}

function compare(a: Specificity, b: Specificity): number {
  return a[0] - b[0] || a[1] - b[1] || a[2] - b[2]
}

/**
 * Returns undefined if `text` does not match `url`. With `isLax`, the pattern may omit the scheme,
 * or be only a scheme.
 */
function matchUrl(text: string, url: URL, isLax: boolean): Specificity | undefined {
  if (isLax && text.toLowerCase() === `${url.protocol}//`) return UNSCOPED
  const withScheme = isLax && !text.includes('://') ? `${url.protocol}//${text}` : text
  // The URL class rejects a `*` in an IP address, so each is replaced by a digit for parsing.
  const host = /\/\/(?:[^/]*@)?([^/:]*)/.exec(withScheme)?.[1] ?? ''
  const isWildcard = host.split('.').map((label) => label === '*')
  const href = withScheme.replace(host, host.replaceAll('*', '0'))
  if (!URL.canParse(href)) return undefined
  const pattern = new URL(href)
  const [labels, wantedLabels] = [url, pattern].map(({ hostname }) => hostname.split('.'))
  const [path, prefix] = [url, pattern].map(({ pathname }) =>
    pathname.replace(/\/$/, '').split('/').map(percentDecode),
  )
  const matches =
    pattern.protocol === url.protocol &&
    pattern.port === url.port &&
    labels.length === wantedLabels.length &&
    wantedLabels.every((label, at) => isWildcard[at] || label === labels[at]) &&
    prefix.every((segment, at) => segment === path[at]) &&
    (!pattern.username || percentDecode(pattern.username) === percentDecode(url.username))
  return matches
    ? [pattern.hostname.length, prefix.length, Number(pattern.username !== '')]
    : undefined
}
