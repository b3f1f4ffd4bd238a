import { sendPack } from '../client/send-pack.js'
import { GitError, toGitError } from '../errors.js'
import { type Command, isRefName, type Ref, shortName } from '../object/ref.js'
import { Capabilities } from '../protocol/capabilities.js'
import { withPushRetry } from '../transport/http/push-retry.js'
import { checkArgument } from '../util/check-options.js'
import { awaitReport, collectStatuses, type PushReport } from './push-session.js'
import { causeOfFailure } from './ref-result.js'
import {
  clientOptions,
  collect,
  endPushOnError,
  type RemoteOptions,
  runClient,
} from './run-client.js'

export interface RenameResult {
  /** False if the rename had already been done. */
  renamed: boolean
  /** Where the branch points. */
  hash: string
}

/** Renames a remote branch without downloading an object. */
export async function renameBranch(
  url: string | URL,
  from: string,
  to: string,
  options: RemoteOptions = {},
): Promise<RenameResult> {
  const [oldName, newName] = [from, to].map(branchName)
  const result = { renamed: false, hash: '' }
  let removal: Command | undefined

  const first = await pushCommands(url, options, (refs, offered) => {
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

    offered.require('delete-refs', 'deleting refs')
    const creation = { name: newName, from: null, to: old.hash }
    const deletion = { name: oldName, from: old.hash, to: null }
    if (offered.has('atomic')) return [creation, deletion]
    removal = deletion
    return [creation]
  })
  const unchanged = `nothing has changed: '${from}' is still there, and '${to}' was not created`
  throwIfRefused(first, oldName, unchanged)
  if (!removal) return result

  // A second look at the remote confirms the new name, even where the server makes no report.
  const commands = [removal]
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

type Decide = (refs: Ref[], offered: Capabilities) => Command[]

/** One push of the empty pack. */
function pushCommands(
  url: string | URL,
  options: RemoteOptions,
  decide: Decide,
): Promise<PushReport> {
  return withPushRetry((tries) => pushOnce(url, { ...options, tries }, decide))
}

async function pushOnce(
  url: string | URL,
  options: RemoteOptions,
  decide: Decide,
): Promise<PushReport> {
  const client = sendPack({ ...clientOptions(options), atomic: 'if-supported' })
  const statuses = collectStatuses(client)
  const finished = runClient(client, url, options)
  const refs = await collect<Ref>(client.refs)
  const offered = new Capabilities(client.server.capabilities)
  for (const command of await endPushOnError(client, finished, () => decide(refs, offered)))
    client.commands.write(command)
  client.commands.end()
  client.pack.end()
  return awaitReport(finished, statuses)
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
