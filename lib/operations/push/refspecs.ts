import { GitError } from '../../errors.js'
import type { Repository } from '../../store/repository.js'
import { parseRefspec, type Refspec } from '../refspec.js'
import type { Remote } from '../remote-config.js'

/** Which refs to push. */
export interface PushSelection {
  /**
   * What to push: `[+]source[:destination]`, or `:name` to delete. The default is the remote's
   * `push` setting, then `push.default`.
   */
  refspecs?: readonly string[]
  /** Pushes every branch. */
  all?: boolean
  /** Pushes every tag, besides the refspecs. */
  tags?: boolean
  /** Force-pushes every ref, and deletes the remote refs that do not exist locally. */
  mirror?: boolean
  /** Deletes the remote refs that match a glob refspec and have no local source. */
  prune?: boolean
}

/** Returns the refspecs of a push, from the options or else the config. */
export async function pushRefspecs(
  repo: Repository,
  remote: Remote,
  { refspecs = [], all, tags, mirror }: PushSelection,
): Promise<Refspec[]> {
  if ((all && mirror) || ([all, mirror].includes(true) && (refspecs.length > 0 || tags))) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'all and mirror cannot be combined with each other, with tags or with refspecs',
    )
  }
  let texts = [
    ...refspecs,
    ...(mirror ? ['+refs/*'] : []),
    ...(all ? ['refs/heads/*'] : []),
    ...(tags ? ['refs/tags/*'] : []),
  ]
  if (texts.length === 0) texts = remote.setting('push')
  if (texts.length === 0) texts = [await defaultRefspec(repo, remote)]
  return texts.map((text) => parseRefspec(text, 'push'))
}

async function defaultRefspec({ config, refs }: Repository, remote: Remote): Promise<string> {
  const fail = (why: string): GitError =>
    new GitError('INVALID_ARGUMENT', `${why}; name what to push`)
  const mode = config.get('push.default') ?? 'simple'
  if (mode === 'matching') return ':'
  if (mode === 'nothing') throw fail("push.default is 'nothing'")
  const branch = await refs.target('HEAD')
  if (!branch) throw fail('HEAD is not on a branch')

  const section = `branch.${branch.slice('refs/heads/'.length)}`
  const isUpstreamRemote =
    (remote.name ?? remote.url) === (config.get(`${section}.remote`) ?? 'origin')
  if (mode === 'current' || (mode === 'simple' && !isUpstreamRemote)) return branch
  const upstream = isUpstreamRemote ? config.get(`${section}.merge`) : undefined
  if (!upstream) throw fail(`the current branch ${branch} has no upstream branch on this remote`)
  if (mode === 'simple' && upstream !== branch)
    throw fail(`the upstream of ${branch} has another name, ${upstream}`)
  return `${branch}:${upstream}`
}
