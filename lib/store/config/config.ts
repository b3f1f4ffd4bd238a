// Typed access to settings. See git-config(1), "Values".
import { GitError } from '../../errors.js'
import type { Config } from '../repository.js'
import { canonicalKey, type ConfigEntry } from './parse.js'

const UNITS: Record<string, number> = { '': 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 }

/** Returns a Config that reads from `entries` and writes with `set`. */
export function createConfig(entries: () => readonly ConfigEntry[], set: Config['set']): Config {
  function valuesOf(key: string): (string | null)[] {
    const canonical = canonicalKey(key)
    return entries()
      .filter((entry) => entry.key === canonical)
      .map(({ value }) => value)
  }

  function last<T>(key: string, parse: (key: string, value: string | null) => T): T | undefined {
    const value = valuesOf(key).at(-1)
    return value === undefined ? undefined : parse(key, value)
  }

  return {
    get: (key) => last(key, (_key, value) => value ?? ''),
    getAll: (key) => valuesOf(key).map((value) => value ?? ''),
    getBoolean: (key) => last(key, parseBoolean),
    getNumber: (key) => last(key, parseNumber),
    entries,
    set,
  }
}

/** In some multi-valued settings, an empty value clears the values before it. */
export function afterLastEmptyValue(values: string[]): string[] {
  return values.slice(values.lastIndexOf('') + 1)
}

export function parseBoolean(key: string, value: string | null): boolean {
  if (value === null || /^(?:true|yes|on)$/i.test(value)) return true
  if (/^(?:false|no|off|)$/i.test(value)) return false
  return (integerOf(value) ?? failBadValue(key, value, 'true or false')) !== 0
}

export function parseNumber(key: string, value: string | null): number {
  return integerOf(value ?? '') ?? failBadValue(key, value ?? '', 'a whole number, as in 512 or 8m')
}

/** Parses an integer with an optional k, m or g. Returns undefined for other text. */
export function integerOf(value: string): number | undefined {
  const match = /^\s*([+-]?)(0x[0-9a-f]+|0[0-7]*|[1-9]\d*)([kmg]?)$/i.exec(value)
  if (!match) return undefined
  const [, sign, digits, unit] = match
  const size =
    (/^0\d/.test(digits) ? parseInt(digits, 8) : Number(digits)) * UNITS[unit.toLowerCase()]
  return size > 2 ** 63 ? undefined : sign === '-' ? 0 - size : size
}

function failBadValue(key: string, value: string, expected: string): never {
  // If lines end with CR alone, a value includes the rest of the file, which may hold passwords.
  const [shown, ...rest] = value.split('\r')
  const advice = rest.length > 0 ? 'end lines with LF or CRLF, not CR' : `use ${expected}`
  throw new GitError('INVALID_CONFIG', `bad config value '${shown}' for ${key}: ${advice}`)
}
