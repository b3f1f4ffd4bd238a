export interface NetrcEntry {
  /** In lower case. Absent for the `default` entry. */
  machine?: string
  login?: string
  password?: string
}

const escapes: Record<string, string | undefined> = { n: '\n', r: '\r', t: '\t' }

/** Parses a `.netrc` as curl does. Unknown words are skipped. */
export function parseNetrc(text: string): NetrcEntry[] {
  const entries: NetrcEntry[] = []
  let keyword: string | undefined
  let inMacro = false
  for (const line of text.split('\n')) {
    inMacro &&= line.trim() !== ''
    for (const [word] of line.matchAll(/"(?:[^"\\]|\\.)*"|\S+/g)) {
      if (inMacro || (keyword === undefined && word.startsWith('#'))) break
      if (keyword === undefined) {
        const lower = word.toLowerCase()
        if (lower === 'default') entries.push({})
        else if (lower === 'macdef') inMacro = true
        else if (/^(machine|login|password|account)$/.test(lower)) keyword = lower
        continue
      }
      const value = unquote(word)
      const entry = entries.at(-1)
      if (keyword === 'machine') entries.push({ machine: value.toLowerCase() })
      else if (entry && (keyword === 'login' || keyword === 'password')) entry[keyword] = value
      keyword = undefined
    }
  }
  return entries
}

function unquote(word: string): string {
  if (!/^".*"$/s.test(word)) return word
  return word.slice(1, -1).replace(/\\(.)/g, (_, letter: string) => escapes[letter] ?? letter)
}
