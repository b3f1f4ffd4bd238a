import { GitError, toGitError } from '../errors.js'
import { type Command, isRefName, type Ref, shortName } from '../object/ref.js'
import { Capabilities } from '../protocol/capabilities.js'
import { withPushRetry } from '../transport/http/push-retry.js'
import { checkArgument } from '../util/check-options.js'
import { awaitReport, endPushOnError, type PushReport, startPush } from './push-session.js'
import { causeOfFailure } from './ref-result.js'
import type { RemoteOptions } from './run-client.js'

/** The result of {@link renameBranch}. */
export interface RenameResult {
  /** False if the rename had already been done. */
  renamed: boolean
  /** The id that the branch points at. */
  hash: string
}

/**
 * Renames a remote branch without downloading any object. The rename is atomic if the server
 * supports that. Otherwise the old name is deleted only after the new one is advertised.
 *
 * @returns The branch's id, and whether it was renamed now or had been already.
 * @throws `EXISTS` if both names exist, `NOT_FOUND` if neither does, `REJECTED` if the server
 * rejects the change, `OUTCOME_UNKNOWN` if its report was lost, and the errors listed in
 * `RemoteOptions`.
 *
 * @example
 * const { renamed, hash } = await renameBranch('https://example.com/project.git', 'topic', 'next')
 */
export async function renameBranch(
  url: string | URL,
  from: string,
  to: string,
  options: RemoteOptions = {},
): Promise<RenameResult> {
  const [oldName, newName] = [from, to].map(branchName)
  const result = { renamed: false, hash: '' }
  let laterDeletion: Command | undefined

  const first = await pushCommands(url, options, (refs, capabilities) => {
    const [old, existing] = [oldName, newName].map((name) => refs.find((ref) => ref.name === name))
    if (old && existing)
      throw new GitError(
        'EXISTS',
        `the remote has both '${from}' and '${to}'; delete one of them first`,
      )
    const branch = old ?? existing
    if (!branch)
      throw new GitError(
        'NOT_FOUND',
        `the remote has neither '${from}' nor '${to}'; list its branches to see what it has`,
      )
    Object.assign(result, { renamed: branch === old, hash: branch.hash })
    if (!old) return []

    capabilities.require('delete-refs', 'deleting refs')
    const creation = { name: newName, from: null, to: old.hash }
    const deletion = { name: oldName, from: old.hash, to: null }
    if (capabilities.has('atomic')) return [creation, deletion]
    laterDeletion = deletion
    return [creation]
  })
  const unchanged = `nothing has changed: '${from}' is still there, and '${to}' was not created`
  throwIfRefused(first, oldName, unchanged)
  if (!laterDeletion) return result

  // The second advertisement confirms the new name, even if the server sends no status report.
  const commands = [laterDeletion]
  const both = `'${to}' was created, and '${from}' is still there too`
  const second = await pushCommands(url, options, (refs) => {
    if (refs.some((ref) => ref.name === newName)) return commands
    throw new GitError('REJECTED', `the remote did not create the branch; ${unchanged}`)
  }).catch((cause: unknown) => {
    const error = toGitError(cause, 'CONNECTION_FAILED')
    if (error.code === 'REJECTED') throw error
    throw new GitError(
      error.code,
      `${error.message}; '${to}' was created, and '${from}' may still be there`,
      { cause },
    )
  })
  throwIfRefused(second, oldName, both)
  return result
}

function branchName(name: string): string {
  checkArgument('each branch name', name, 'string')
  const full = name.startsWith('refs/heads/') ? name : `refs/heads/${name}`
  if (isRefName(full) && full !== 'refs/heads/HEAD') return full
  throw new GitError(
    'INVALID_ARGUMENT',
    `'${name}' is not a valid branch name; leave out spaces, '..' and any of ~^:?*[\\`,
  )
}

type Decide = (refs: Ref[], capabilities: Capabilities) => Command[]

/** Pushes the commands that `decide` returns, with an empty pack. */
function pushCommands(
  url: string | URL,
  options: RemoteOptions,
  decide: Decide,
): Promise<PushReport> {
  return withPushRetry(async (tries) => {
    const session = await startPush(url, { ...options, tries }, { atomic: 'if-supported' })
    const { client, refs } = session
    const capabilities = new Capabilities(client.server.capabilities)
    for (const command of await endPushOnError(session, () => decide(refs, capabilities)))
      client.commands.write(command)
    client.commands.end()
    client.pack.end()
    return awaitReport(session)
  })
}

function throwIfRefused(
  { statuses, unpackError }: PushReport,
  oldName: string,
  state: string,
): void {
  const refused = causeOfFailure(statuses)
  if (!refused) return
  const { name, reason = '' } = refused
  const isDefault = name === oldName && /(current|default) branch/.test(reason)
  const what = `${name === oldName ? 'delete' : 'create'} ${isDefault ? 'its default branch ' : ''}'${shortName(name)}'`
  const advice = isDefault ? '. Make another branch the default on the server first' : ''
  const why = unpackError === undefined ? reason : `${reason}; unpack failed: ${unpackError}`
  throw new GitError(
    unpackError === undefined ? 'REJECTED' : 'REMOTE_ERROR',
    `the remote refused to ${what} (${why}); ${state}${advice}`,
  )
}
