import { GitError } from '../../errors.js'
import { canonicalKey, parseSections, splitKey } from './parse.js'

export type ConfigChanges = Readonly<Record<string, string | readonly string[]>>

/** Returns a config file's text with some keys' values replaced, and the rest unchanged. */
export function editConfig(text: string, changes: ConfigChanges, origin: string): string {
  for (const [key, values] of Object.entries(changes)) {
    text = replaceKey(text, key, typeof values === 'string' ? [values] : values, origin)
  }
  return text
}

function replaceKey(text: string, key: string, values: readonly string[], origin: string): string {
  const { section, subsection, name } = splitKey(key)
  const canonical = canonicalKey(key)
  const newline = text.includes('\r\n') ? '\r\n' : '\n'
  const lines = values.map((value) => `\t${name} = ${quote(key, value)}${newline}`).join('')
  const prefix = canonical.slice(0, -name.length - 1)
  const sections = parseSections(text, origin).filter((found) => found.prefix === prefix)
  const old = sections.flatMap(({ entries }) => entries).filter((entry) => entry.key === canonical)

  /** Replaces a span of the text with `added`, which starts on a new line. */
  function splice(start: number, end: number, added: string): void {
    while (text[start - 1] === ' ' || text[start - 1] === '\t') start--
    let before = text.slice(0, start)
    if (!/(?:^\ufeff?|\n)$/.test(before)) before += newline
    // A final backslash would continue its value into what follows.
    if (added && /\\\r?\n$/.test(before)) before += newline
    text = before + added + text.slice(end)
  }

  const lastSection = sections.at(-1)
  if (old.length > 0) {
    old.reverse().forEach(({ start, end }, index) => splice(start, end, index === 0 ? lines : ''))
  } else if (lines && lastSection) {
    const headerTail = /^[ \t\r]*(?:[#;][^\n]*)?\n/.exec(text.slice(lastSection.end))?.[0] ?? ''
    const end = lastSection.entries.at(-1)?.end ?? lastSection.end + headerTail.length
    splice(end, end, lines)
  } else if (lines) {
    const label = subsection === undefined ? '' : ` "${subsection.replace(/["\\]/g, '\\$&')}"`
    splice(text.length, text.length, `[${section}${label}]${newline}${lines}`)
  }
  return text
}

function quote(key: string, value: string): string {
  if (value.includes('\0')) {
    throw new GitError('INVALID_CONFIG', `the value for ${key} holds a NUL, which config cannot`)
  }
  const escaped = value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n').replaceAll('\t', '\\t')
  return /^ | $|[#;\r\v\f]/.test(escaped) ? `"${escaped}"` : escaped
}
