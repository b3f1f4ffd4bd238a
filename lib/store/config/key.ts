import { GitError } from '../../errors.js'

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

/** Lowers the case of the section and the name. A subsection's case matters. */
export function canonicalKey(key: string): string {
  const [first, last] = [key.indexOf('.'), key.lastIndexOf('.')]
  if (first < 0) return key.toLowerCase()
  return key.slice(0, first).toLowerCase() + key.slice(first, last) + key.slice(last).toLowerCase()
}
