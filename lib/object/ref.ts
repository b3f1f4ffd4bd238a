// Refs and their names. See git-check-ref-format(1), and gitrevisions(7), "SPECIFYING REVISIONS".
// Browser entry points load this file, so it must not import Node's modules.

/** A ref, as a repository stores it or a remote advertises it. */
export interface Ref {
  /** The full name, such as `refs/heads/main` or `HEAD`. */
  name: string
  /** The id that the ref points to, in hex. */
  hash: string
  /** For an annotated tag, the id that it peels to, which need not be a commit. Otherwise null. */
  commit: string | null
  /** For a symbolic ref, the name of the ref that it points to. */
  target?: string
}

/** A request to create, move or delete a ref. */
export interface Command {
  /** The ref's full name, such as `refs/heads/main`. */
  name: string
  /** The new id, or null to delete the ref. */
  to: string | null
  /** The id that the ref must have now, or null if the ref must not exist. */
  from?: string | null
}

/** The result of one {@link Command}. */
export interface Status {
  /** The ref's full name. */
  name: string
  /** Whether the command succeeded. */
  ok: boolean
  /** Why the command failed. */
  reason?: string
}

/** The temporary refs of a push in batches. Each is named after its id, so none ever moves. */
export const BATCH_REF_PREFIX = 'refs/git-duplex/batch/'

const forbidden = /[\0- \x7f~^:?*[\\]|\.\.|@\{|\/\/|(?:^|\/)\.|\.lock(?:\/|$)|^\/|[/.]$/

/** The rules of `git check-ref-format --allow-onelevel`. */
export function isWellFormedName(name: string): boolean {
  return name !== '' && name !== '@' && !forbidden.test(name)
}

/** Whether a name is accepted from a peer or a caller: HEAD, or well-formed and under `refs/`. */
export function isRefName(name: string): boolean {
  return name === 'HEAD' || (name.startsWith('refs/') && isWellFormedName(name))
}

/** The full names to try for a short name, in git's order of preference. */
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

/** The name without `refs/heads/`, `refs/tags/` or `refs/remotes/`, for display. */
export function shortName(name: string): string {
  return name.replace(/^refs\/(?:heads|tags|remotes)\//, '')
}

/**
 * Returns a function that tests whether a name has any of the prefixes. An empty list matches every
 * name. A test costs one lookup for each distinct prefix length.
 */
export function prefixMatcher(prefixes: readonly string[]): (name: string) => boolean {
  const all = new Set(prefixes)
  const lengths = [...new Set([...all].map((prefix) => prefix.length))]
  return (name) => all.size === 0 || lengths.some((length) => all.has(name.slice(0, length)))
}
