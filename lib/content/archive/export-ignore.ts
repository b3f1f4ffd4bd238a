// The `export-ignore` attribute. See gitattributes(5), "DESCRIPTION" and "Creating an archive".
import { checkLimit, type Limits } from '../../limits.js'
import { globMatcher } from '../../object/glob.js'
import { fromLatin1, unescapeCString } from '../../util/text.js'

const ATTRIBUTE = 'export-ignore'
const MACRO_PREFIX = '[attr]'
/** Git skips a longer line. */
const MAX_LINE_BYTES = 2047
const LINE = /^[ \t\r]*(?:"((?:[^"\\]|\\[0-3][0-7]{2}|\\[abfnrtv"\\])*)"|([^# \t\r][^ \t\r]*))(.*)/s

interface Rule {
  /** Takes a path from the folder of the rule's file. */
  matches: (path: string) => boolean
  isForFolders: boolean
  isIgnored: boolean
}

/** The rules in force during a depth-first walk. */
export class ExportIgnore {
  /** For each folder from the root to the current one, its rules. */
  readonly #folders: { pathLength: number; rules: Rule[]; totalBytes: number }[] = []
  /** The attributes that each macro stands for. Only the root's file may define macros. */
  readonly #macros = new Map<string, string[]>()

  constructor(private readonly limits: Limits) {}

  /** Makes a folder the current one. `file` is its `.gitattributes`. */
  enter(path: string, depth: number, file?: Buffer): void {
    this.#folders.length = depth
    const lines = file ? parseLines(file) : []
    for (const { pattern, attributes } of depth === 0 ? lines : []) {
      if (isMacro(pattern)) this.#macros.set(pattern.slice(MACRO_PREFIX.length), attributes)
    }
    const rules: Rule[] = []
    let totalBytes = this.#folders.at(-1)?.totalBytes ?? 0
    for (const { pattern, attributes } of lines) {
      const isIgnored = this.#valueIn(attributes)
      if (isIgnored === undefined || isMacro(pattern) || pattern.startsWith('!')) continue
      totalBytes += pattern.length
      checkLimit(this.limits, 'patternBytes', totalBytes, `bytes in ${ATTRIBUTE} patterns`)
      rules.push({ matches: matcherOf(pattern), isForFolders: pattern.endsWith('/'), isIgnored })
    }
    this.#folders.push({ pathLength: path === '' ? 0 : path.length + 1, rules, totalBytes })
  }

  /** For an entry of the current folder. The last rule that matches, in the nearest file, decides. */
  isIgnored(path: string, isFolder: boolean): boolean {
    for (const { pathLength, rules } of this.#folders.toReversed()) {
      const rule = rules.findLast(
        ({ matches, isForFolders }) =>
          (isFolder || !isForFolders) && matches(path.slice(pathLength)),
      )
      if (rule) return rule.isIgnored
    }
    return false
  }

  /** Whether a list of attributes sets ours, or undefined if it does not mention it. */
  #valueIn(attributes: string[]): boolean | undefined {
    const stack = [...attributes]
    const seen = new Set<string>()
    for (let word = stack.pop(); word; word = stack.pop()) {
      const [name] = word.replace(/^[-!]/, '').split('=', 1)
      if (name === ATTRIBUTE) return word === name
      if (word === name && !seen.has(name)) stack.push(...(this.#macros.get(name) ?? []))
      seen.add(name)
    }
    return undefined
  }
}

function isMacro(pattern: string): boolean {
  return pattern.startsWith(MACRO_PREFIX) && pattern !== MACRO_PREFIX
}

function parseLines(file: Buffer): { pattern: string; attributes: string[] }[] {
  // Latin-1 has a character for each byte, and the limit on a line is in bytes.
  const [text] = file.toString('latin1').split('\0', 1)
  return text.split('\n').flatMap((line) => {
    const match = line.length <= MAX_LINE_BYTES && LINE.exec(line)
    if (!match) return []
    const pattern = match[2] ? fromLatin1(match[2]) : unescapeCString(fromLatin1(match[1]))
    const attributes = match[3].split(/[ \t\r]+/).filter(Boolean)
    return { pattern, attributes }
  })
}

/** A pattern without a slash matches a name at any depth. */
function matcherOf(pattern: string): (path: string) => boolean {
  const glob = pattern.replace(/\/$/, '')
  if (glob.includes('/')) return globMatcher(glob.replace(/^\//, ''), { isPath: true })
  const matchesName = globMatcher(glob)
  return (path) => matchesName(path.slice(path.lastIndexOf('/') + 1))
}
