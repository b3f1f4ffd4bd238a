// Settings that may be limited to some URLs, as in `http.<url>.proxy`.
import { afterLastEmptyValue, parseBoolean, parseNumber } from '../../store/config/config.js'
import { parsePath } from '../../store/config/path.js'
import type { Config } from '../../store/repository.js'
import { percentDecode } from '../../transport/url.js'

/** How closely a pattern fits: the lengths of its host and path, and whether it names the user. */
type Fit = readonly [number, number, number]

const UNSCOPED: Fit = [0, 0, 0]

/** One section's settings for one URL. A variable of the environment, where named, outranks them. */
export class UrlSettings {
  readonly #values = new Map<string, (string | null)[]>()

  constructor(
    config: Config,
    private readonly section: 'http' | 'credential',
    url: URL,
  ) {
    const best = new Map<string, Fit>()
    for (const { key, value } of config.entries()) {
      if (!key.startsWith(`${section}.`)) continue
      const dot = key.lastIndexOf('.')
      const [pattern, name] = [key.slice(section.length + 1, dot), key.slice(dot + 1)]
      const fit = dot === section.length ? UNSCOPED : fitOf(pattern, url, section === 'credential')
      // Of the settings for credentials, every one that fits counts; of the others, the closest.
      if (!fit || (section === 'http' && compare(fit, best.get(name) ?? UNSCOPED) < 0)) continue
      best.set(name, fit)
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

function compare(a: Fit, b: Fit): number {
  return a[0] - b[0] || a[1] - b[1] || a[2] - b[2]
}

/** `isLax` lets the pattern leave out the scheme, or all but the scheme. */
function fitOf(text: string, url: URL, isLax: boolean): Fit | undefined {
  if (isLax && text.toLowerCase() === `${url.protocol}//`) return UNSCOPED
  const typed = isLax && !text.includes('://') ? `${url.protocol}//${text}` : text
  // The URL class refuses a `*` in an IP address, so it is shown a digit in each one's place.
  const host = /\/\/(?:[^/]*@)?([^/:]*)/.exec(typed)?.[1] ?? ''
  const isWild = host.split('.').map((label) => label === '*')
  const href = typed.replace(host, host.replaceAll('*', '0'))
  if (!URL.canParse(href)) return undefined
  const pattern = new URL(href)
  const [labels, wantedLabels] = [url, pattern].map(({ hostname }) => hostname.split('.'))
  const [path, prefix] = [url, pattern].map(({ pathname }) =>
    pathname.replace(/\/$/, '').split('/').map(percentDecode),
  )
  const fits =
    pattern.protocol === url.protocol &&
    pattern.port === url.port &&
    labels.length === wantedLabels.length &&
    wantedLabels.every((label, at) => isWild[at] || label === labels[at]) &&
    prefix.every((segment, at) => segment === path[at]) &&
    (!pattern.username || percentDecode(pattern.username) === percentDecode(url.username))
  return fits
    ? [pattern.hostname.length, prefix.length, Number(pattern.username !== '')]
    : undefined
}
