import { GitError } from '../../errors.js'
import type { Ref } from '../../object/ref.js'
import { findRef } from '../../object/revision.js'
import { commitRange } from '../../revwalk/commit-range.js'
import { openHistory, type WalkOptions } from '../../revwalk/history.js'
import { resolveRevisions } from '../../revwalk/revisions.js'
import type { Repository } from '../../store/repository.js'
import { decodeText } from '../../util/text.js'
import type { BundleHeader } from './header.js'

const groups = new Map([
  ['--all', 'refs/'],
  ['--branches', 'refs/heads/'],
  ['--tags', 'refs/tags/'],
  ['--remotes', 'refs/remotes/'],
])

/** Returns the refs and prerequisites for a bundle's header, and the wants for its pack. */
export async function chooseBundleContents(
  repo: Repository,
  revisions: readonly string[],
  options: WalkOptions,
): Promise<Pick<BundleHeader, 'refs' | 'prerequisites'> & { want: string[] }> {
  const { named, want, have } = await resolve(repo, revisions, options)
  const history = await openHistory(repo, options)
  const range = await commitRange(history, await history.findAll(want), await history.findAll(have))
  if (range.commits.some((commit) => history.isShallow(commit))) {
    throw new GitError(
      'UNSUPPORTED',
      'a bundle cannot hold the cut end of a shallow history; unshallow first, or leave it out with ^COMMIT',
    )
  }

  const [included, excluded, edges] = [new Set(range.commits), new Set(have), new Set(range.edges)]
  const dropped = new Set<string>()
  for (const id of want) {
    const commit = await history.find(id)
    const isLeftOut = commit !== null && !included.has(commit)
    if (excluded.has(id) || (isLeftOut && history.objects.id(commit.object) === id)) dropped.add(id)
    // A tag of an excluded commit is included, and makes that commit a prerequisite.
    else if (isLeftOut) edges.add(commit)
  }
  const refs = [...named.values()].filter(({ hash }) => !dropped.has(hash))
  if (refs.length === 0) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'refusing to create an empty bundle; name a ref that the exclusions do not reach',
    )
  }
  const prerequisites = []
  for (const { object } of edges) {
    const commit = await history.objects.read(object)
    prerequisites.push({
      id: history.objects.id(object),
      comment: commit ? subjectOf(commit.data) : '',
    })
  }
  return { refs, prerequisites, want: want.filter((id) => !dropped.has(id)) }
}

/** Resolves revisions as `git rev-list` does. Also returns the refs that they include by name. */
async function resolve(
  repo: Repository,
  revisions: readonly string[],
  options: WalkOptions,
): Promise<{ named: Map<string, Ref>; want: string[]; have: string[] }> {
  const named = new Map<string, Ref>()
  const words: string[] = []
  let isNegated = false
  for (const word of revisions) {
    const prefix = groups.get(word)
    const refs: Ref[] = []
    if (word === '--not') isNegated = !isNegated
    else if (word.startsWith('-') && !prefix) {
      throw new GitError(
        'UNSUPPORTED',
        `cannot choose revisions with '${word}'; use names, ^A, A..B, --not or ${[...groups.keys()].join(', ')}`,
      )
    }
    if (prefix) for await (const ref of repo.refs.list([prefix])) refs.push(ref)
    const name = word === '--all' ? 'HEAD' : includedName(word, isNegated)
    const ref = await findRef(repo.refs, name)
    if (ref) refs.push(ref)
    for (const { hash } of prefix ? refs : []) words.push(hash)
    if (!prefix) words.push(word)
    if (!prefix || !isNegated) for (const found of refs) named.set(found.name, found)
  }
  return { named, ...(await resolveRevisions(repo, words, options)) }
}

/** The part of `A`, `^A` or `A..B` that is included, or ''. */
function includedName(word: string, isNegated: boolean): string {
  const range = word.split('..')
  if (range.length === 2) return range[isNegated ? 0 : 1] || 'HEAD'
  return word.startsWith('^') === isNegated ? word.replace(/^\^/, '') : ''
}

function subjectOf(commit: Buffer): string {
  return /\n\n\s*([^\n\0]*)/.exec(decodeText(commit))?.[1].trimEnd() ?? ''
}
