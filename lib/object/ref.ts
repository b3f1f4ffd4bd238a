export interface Ref {
  name: string
  hash: string
  /** What an annotated tag peels to; otherwise null. */
  commit: string | null
  /** The ref that a symbolic ref points to. */
  target?: string
}

/** A request to create, move or delete a ref. */
export interface Command {
  name: string
  /** The new id; null deletes. */
  to: string | null
  /** The id that the ref must have now; null means that it must not exist. */
  from?: string | null
}

/** What became of one command. */
export interface Status {
  name: string
  ok: boolean
  reason?: string
}

const forbidden = /[\0- \x7f~^:?*[\\]|\.\.|@\{|\/\/|(?:^|\/)\.|\.lock(?:\/|$)|^\/|[/.]$/

/** The rules of `git check-ref-format --allow-onelevel`. */
export function isWellFormedName(name: string): boolean {
  return name !== '' && name !== '@' && !forbidden.test(name)
}

/** Whether a peer or a caller may name this ref: HEAD, or a well-formed name under `refs/`. */
export function isRefName(name: string): boolean {
  return name === 'HEAD' || (name.startsWith('refs/') && isWellFormedName(name))
}

/** The full names that a short name may stand for, in git's order of preference. */
export function expandName(name: string): string[] {
  return [
    name,
    `refs/${name}`,
    `refs/tags/${name}`,
    `refs/heads/${name}`,
    `refs/remotes/${name}`,
    `refs/remotes/${name}/HEAD`,
  ]
}

/** A name without `refs/heads/`, `refs/tags/` or `refs/remotes/`, for people to read. */
export function shortName(name: string): string {
  return name.replace(/^refs\/(?:heads|tags|remotes)\//, '')
}

/** Tests names against prefixes. An empty list matches all. The cost grows only with distinct lengths. */
export function prefixMatcher(prefixes: readonly string[]): (name: string) => boolean {
  const all = new Set(prefixes)
  const lengths = [...new Set([...all].map((prefix) => prefix.length))]
  return (name) => all.size === 0 || lengths.some((length) => all.has(name.slice(0, length)))
}
