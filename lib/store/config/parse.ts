// Parses config files and keys. See git-config(1), "Syntax".
import { GitError } from '../../errors.js'

export interface ConfigEntry {
  key: string
  /** Null for a key with no `=`, which means true. */
  value: string | null
}

/**
 * A section and its entries. `start` and `end` are offsets in the text; a section's `end` is that
 * of its header.
 */
export interface ConfigSection {
  /** `section` or `section.subsection`, as in a canonical key. */
  prefix: string
  end: number
  entries: (ConfigEntry & { start: number; end: number })[]
}

const BLANK = /[ \t\r\n]+/y
const HEADER = /\[([a-z0-9.-]+)(?:[ \t\r]+"((?:[^"\\\n]|\\[^\n]){0,65536})")?\]/iy
const NAME = /([a-z][a-z0-9-]*)[ \t]*(?:(=)|\r?\n|$)/iy
const VALUE_PART = /\\\r?\n|\\[^]?|\r?\n|[ \t\r"#;]|[^\\\n \t\r"#;]+|$/y
const VALUE_ENDS = new Set(['', '\n', '\r\n'])
const COMMENT_STARTS = new Set('#;')
const SPACES = new Set(' \t\r')
const REST_OF_LINE = /[^\n]*\n?/y
/** A CR used as a line end: a section header or a setting follows it. */
const CR_LINE_END = /\r[ \t]*(?:\[[a-z]|[a-z][a-z0-9-]*[ \t]*[=\r])/iy
const CR_ADVICE = 'a line ends with CR alone; save the file with LF or CRLF line ends'
const ESCAPES = new Map(Object.entries({ n: '\n', t: '\t', b: '\b', '"': '"', '\\': '\\' }))

/** Parses a config file into sections. `origin` names the file in errors. */
export function parseSections(text: string, origin: string): ConfigSection[] {
  const sections: ConfigSection[] = []
  let at = text.startsWith('\ufeff') ? 1 : 0

  function take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = at
    const match = pattern.exec(text)
    if (match) at = pattern.lastIndex
    return match
  }

  // The line itself may hold a password, so it is never quoted.
  function fail(problem: string, where = at): never {
    const line = text.slice(0, where).split('\n').length
    const cause = endsLinesWithCr(text) ? CR_ADVICE : problem
    throw new GitError('INVALID_CONFIG', `bad config line ${line} in ${origin}: ${cause}`)
  }

  /** Only LF ends a comment or a value. Git would silently take the rest of the file as part of it. */
  function checkNoCrLineEnd(where: number): void {
    CR_LINE_END.lastIndex = where
    if (CR_LINE_END.test(text)) fail(CR_ADVICE, where)
  }

  function skipComment(): void {
    const start = at
    const comment = take(REST_OF_LINE)?.[0] ?? ''
    for (const { index } of comment.matchAll(/\r/g)) checkNoCrLineEnd(start + index)
  }

  function readValue(): string {
    let value = ''
    let spaces = ''
    for (let isQuoted = false; ;) {
      const start = at
      const part = take(VALUE_PART)?.[0] ?? ''
      if (VALUE_ENDS.has(part)) return isQuoted ? fail('a quote is never closed', start) : value
      if (!isQuoted && COMMENT_STARTS.has(part)) {
        skipComment()
        return value
      }
      if (!isQuoted && SPACES.has(part)) {
        checkNoCrLineEnd(start)
        if (value) spaces += part
        continue
      }
      value += spaces
      spaces = ''
      if (part === '"') isQuoted = !isQuoted
      else value += unescape(part)
    }
  }

  function unescape(part: string): string {
    if (!part.startsWith('\\')) return part
    const isContinuation = part === '\\' || part.endsWith('\n')
    if (isContinuation) return ''
    return ESCAPES.get(part[1]) ?? fail('unknown escape; write a backslash as \\\\')
  }

  function readHeader(): ConfigSection {
    const header = take(HEADER) ?? fail('expected [section] or [section "subsection"]')
    const subsection = header.at(2)?.replace(/\\([^])/g, '$1')
    const prefix = header[1].toLowerCase() + (subsection === undefined ? '' : `.${subsection}`)
    return { prefix, end: at, entries: [] }
  }

  function readEntry(section: ConfigSection | undefined): void {
    const start = at
    const name = take(NAME) ?? fail('expected name = value')
    const value = name[2] ? readValue() : null
    // As in git, a setting before any section is allowed. It is dropped, since no key can name it.
    if (!section) return
    const key = `${section.prefix}.${name[1].toLowerCase()}`
    section.entries.push({ key, value, start, end: at })
  }

  if (text.includes('\0')) fail('a NUL byte; save the file as UTF-8', text.indexOf('\0'))
  while (at < text.length) {
    if (take(BLANK)) continue
    if (COMMENT_STARTS.has(text[at])) skipComment()
    else if (text[at] === '[') sections.push(readHeader())
    else readEntry(sections.at(-1))
  }
  return sections
}

function endsLinesWithCr(text: string): boolean {
  const lines = text.trimEnd()
  return lines.includes('\r') && !/[\n\0]/.test(lines)
}

export function parseConfig(text: string, origin: string): ConfigEntry[] {
  return parseSections(text, origin).flatMap(({ entries }) =>
    entries.map(({ key, value }) => ({ key, value })),
  )
}

interface KeyParts {
  section: string
  subsection: string | undefined
  name: string
}

const KEY = /^([a-z0-9-]+)(?:\.([^\n\0]*))?\.([a-z][a-z0-9-]*)$/i

export function splitKey(key: string): KeyParts {
  const match = KEY.exec(key)
  if (match) return { section: match[1], subsection: match.at(2), name: match[3] }
  throw new GitError(
    'INVALID_CONFIG',
    `'${key}' is not a config key; write section.name or section.subsection.name`,
  )
}

/** Lower-cases the section and the name. A subsection is case-sensitive. */
export function canonicalKey(key: string): string {
  const [first, last] = [key.indexOf('.'), key.lastIndexOf('.')]
  if (first < 0) return key.toLowerCase()
  return key.slice(0, first).toLowerCase() + key.slice(first, last) + key.slice(last).toLowerCase()
}
