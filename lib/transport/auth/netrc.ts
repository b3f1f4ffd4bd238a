import { GitError } from '../../errors.js'

export interface NetrcEntry {
  /** In lower case. Absent for the `default` entry. */
  machine?: string
  login?: string
  password?: string
}

const escapes: Record<string, string | undefined> = { n: '\n', r: '\r', t: '\t' }

/** Reads a `.netrc` as curl does. `name` is for messages, which never quote the text. */
export function parseNetrc(text: string, name: string): NetrcEntry[] {
  const entries: NetrcEntry[] = []
  let keyword: string | undefined
  let inMacro = false
  for (const [index, line] of text.split('\n').entries()) {
    inMacro &&= line.trim() !== ''
    for (const [word] of line.matchAll(/"(?:[^"\\]|\\.)*"|[^ \t]+/g)) {
      if (inMacro || (keyword === undefined && word.startsWith('#'))) break
      if (keyword === undefined) {
        const lower = word.toLowerCase()
        if (lower === 'default') entries.push({})
        else if (lower === 'macdef') inMacro = true
        else if (/^(machine|login|password|account)$/.test(lower)) keyword = lower
        continue
      }
      const value = unquote(word, `line ${index + 1} of '${name}'`)
      const entry = entries.at(-1)
      if (keyword === 'machine') entries.push({ machine: value.toLowerCase() })
      else if (entry && (keyword === 'login' || keyword === 'password')) entry[keyword] = value
      keyword = undefined
    }
  }
  return entries
}

function unquote(word: string, place: string): string {
  if (!word.startsWith('"')) return word
  if (word.length === 1 || !word.endsWith('"'))
    throw new GitError('INVALID_CONFIG', `${place} opens a quote that it does not close`)
  return word.slice(1, -1).replace(/\\(.)/g, (_, letter: string) => escapes[letter] ?? letter)
}
