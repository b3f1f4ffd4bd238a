// Accepts or refuses a push. Each step sees the commands that earlier steps accepted, and records
// its rejections in `CommandResults`.
//
// 1. unpack.ts: indexes the pack into a quarantine. A bad or refused pack rejects every command.
// 2. deny-rules.ts, `checkRefs`: malformed, repeated, hidden and stale refs.
// 3. connectivity.ts: missing and hidden objects.
// 4. shallow.ts: history that would make the repository shallow.
// 5. aliases.ts: conflicting updates of a symbolic ref and its target.
// 6. deny-rules.ts, `checkDenyRules`: the `allow*` options and `receive.deny*` settings.
// 7. hooks.ts: pre-receive, update and reference-transaction.
// 8. `commitPush`, below: the store refuses a ref that is locked or has moved meanwhile.
//
// Before any of this, ../dispatcher.ts can refuse the whole request (`allowPush`, `authorize`).
// See gitprotocol-pack(5), "Reference Update Request and Packfile Transfer" and "Report Status".
import { borrowedCopier } from '../../compact/copy-borrowed.js'
import { startUpkeep } from '../../compact/upkeep.js'
import { type GitError, toGitError } from '../../errors.js'
import { userCheckOf } from '../../index-pack/options.js'
import { formatReport, reportBytes } from '../../protocol/report-status.js'
import type { UpdateRequest } from '../../protocol/update-request.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { packErrorCodes, withoutPaths } from '../client-message.js'
import { checkAliases } from './aliases.js'
import { CommandResults } from './command-results.js'
import { checkConnectivity, type ReceivedPack } from './connectivity.js'
import { checkDenyRules, checkRefs } from './deny-rules.js'
import { ReceiveHooks } from './hooks.js'
import type { ReceiveSession } from './options.js'
import { checkShallow, findShallowRoots, neededShallowRoots } from './shallow.js'
import { receivePackfile } from './unpack.js'

/** Receives the pack, checks the commands, updates the refs, reports and runs the final hooks. */
export async function servePush(session: ReceiveSession, request: UpdateRequest): Promise<void> {
  const { repo, sideBand } = session
  const isAtomic = request.capabilities.includes('atomic')
  const results = new CommandResults(session, request.commands, isAtomic)
  let hooks: ReceiveHooks | undefined
  let failure: GitError | undefined
  let reason = 'unpacker error'

  const quarantine = await repo.quarantine()
  try {
    const pack = await receivePackfile(session, quarantine, request).catch((error: unknown) => {
      const cause = toGitError(error, 'IO_ERROR')
      // A refusal by a `strict` function is reported as a hook's is, and is not a failure.
      if (cause.code === 'REJECTED' && userCheckOf(session.options)) reason = cause.message
      else failure = cause
    })
    if (pack) {
      session.keepAlive()
      const { links } = pack
      const shallowRoots = await findShallowRoots(session, links, request.shallow)
      hooks = new ReceiveHooks(session, request, results, pack, shallowRoots)
      const received = { quarantine, links, shallowRoots }

      const current = await checkRefs(session, results)
      await checkConnectivity(session, results, received)
      await checkShallow(session, results, received, request.shallow)
      const valid = results.accepted
      await checkAliases(session, results, request.commands, current)
      await checkDenyRules(session, results, quarantine, current)
      await hooks.beforeUpdate(quarantine, valid)
      await commitPush(session, results, received)
    } else {
      for (const command of request.commands) results.reject(command, reason)
    }
  } finally {
    await quarantine.close()
  }

  if (request.capabilities.some((name) => name.startsWith('report-status'))) {
    await sendReport(session, failure ? session.messageFor(failure, packErrorCodes) : 'ok', results)
  } else if (failure) throw failure
  try {
    await hooks?.afterUpdate()
  } finally {
    if (results.updates.length > 0) startUpkeepAfterPush(session)
    if (session.options.awaitsUpkeep) await repo.upkeep?.finished()
    sideBand.close()
  }
  if (failure) throw failure
}

function startUpkeepAfterPush({ repo, config, options }: ReceiveSession): void {
  const isEnabled = (): boolean => config.getBoolean('receive.autoGc') !== false
  startUpkeep(repo, { threads: options.threads, mayRepackAll: options.isLongRunning }, isEnabled)
}

/** Moves the objects out of quarantine and applies the accepted commands. */
async function commitPush(
  session: ReceiveSession,
  results: CommandResults,
  received: ReceivedPack,
): Promise<void> {
  const { repo, options } = session
  const commands = results.updates
  if (commands.length === 0) return
  const shallow = await neededShallowRoots(session, results, received)
  session.wire.signal.throwIfAborted()
  const updateOptions = { atomic: results.isAtomic, message: 'push', identity: options.identity }
  const copyBorrowed = borrowedCopier(received.quarantine, commands, {
    ...session.walkOptions,
    shallow,
  })
  // If only deletions remain, the objects came with rejected commands and are not stored.
  const statuses = commands.some(({ to }) => to !== null)
    ? await received.quarantine.commit(commands, {
        ...updateOptions,
        shallow,
        copyBorrowed,
        skipsUpkeep: true,
      })
    : await repo.refs.update(commands, updateOptions)
  for (const { name, ok, reason = 'failed to update ref' } of statuses) {
    if (!ok) results.reject({ name }, options.isLocal ? reason : withoutPaths(reason, repo))
  }
}

/** Ignores backpressure and disconnection, so that the client cannot block the hooks that follow. */
async function sendReport(
  session: ReceiveSession,
  unpackStatus: string,
  results: CommandResults,
): Promise<void> {
  const { repo, wire, sideBand } = session
  const slicer = new TimeSlicer()
  const packets = formatReport(unpackStatus, results.statuses(), repo.objectFormat)
  for (const piece of sideBand.hasBands ? reportBytes(packets) : packets) {
    if (Buffer.isBuffer(piece)) sideBand.data(piece)
    else wire.push(piece)
    if (slicer.due) await slicer.yield()
  }
}
