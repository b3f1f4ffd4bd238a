import { type GitError, toGitError } from '../../errors.js'
import type { IndexPackResult } from '../../index-pack/index-pack.js'
import type { Quarantine } from '../../store/repository.js'
import { Pacer } from '../../util/time-slicer.js'
import { formatReport, reportBytes } from '../../protocol/report-status.js'
import type { UpdateRequest } from '../../protocol/update-request.js'
import { packFaults, withoutPaths } from '../client-message.js'
import { checkAliases } from './aliases.js'
import { checkConnectivity } from './connectivity.js'
import { Hooks } from './hooks.js'
import { checkNames, checkRules } from './deny-rules.js'
import { checkShallow, findRoots, neededRoots } from './shallow.js'
import { unpack } from './unpack.js'
import { type ReceiveSession, Verdicts } from './command-results.js'

/** Carries out a request whose commands have been read, from its pack to its last hook. */
export async function servePush(session: ReceiveSession, request: UpdateRequest): Promise<void> {
  const { repo, channel } = session
  const verdicts = new Verdicts(session, request.commands, request.capabilities.includes('atomic'))
  let hooks: Hooks | undefined
  let failure: GitError | undefined

  const quarantine = await repo.quarantine()
  try {
    const pack = await unpack(session, quarantine, request).catch((error: unknown) => {
      failure = toGitError(error, 'IO_ERROR')
    })
    if (pack) {
      session.keepAlive()
      hooks = new Hooks(session, request, verdicts, { objects: pack.objects, bytes: pack.bytes })
      await apply(session, { request, verdicts, hooks, quarantine, pack })
    } else {
      for (const command of request.commands) verdicts.reject(command, 'unpacker error')
    }
  } finally {
    await quarantine.close()
  }

  if (request.capabilities.some((name) => name.startsWith('report-status'))) {
    await report(session, failure ? session.wordsFor(failure, packFaults) : 'ok', verdicts)
  } else if (failure) throw failure
  try {
    await hooks?.after()
  } finally {
    channel.close()
  }
  if (failure) throw failure
}

interface Work {
  request: UpdateRequest
  verdicts: Verdicts
  hooks: Hooks
  quarantine: Quarantine
  pack: IndexPackResult
}

async function apply(session: ReceiveSession, work: Work): Promise<void> {
  const { repo, options } = session
  const { request, verdicts, hooks, quarantine } = work
  const { links } = work.pack
  const arrival = { quarantine, links, roots: await findRoots(session, links, request.shallow) }
  const current = await checkNames(session, verdicts)
  await checkConnectivity(session, verdicts, arrival)
  await checkShallow(session, verdicts, arrival, request.shallow)
  const sound = verdicts.standing
  await checkAliases(session, verdicts, request.commands, current)
  await checkRules(session, verdicts, quarantine, current)
  await hooks.before(quarantine, sound)

  const commands = verdicts.updates
  if (commands.length === 0) return
  const shallow = await neededRoots(session, verdicts, arrival)
  session.wire.signal.throwIfAborted()
  const how = { atomic: verdicts.isAtomic, message: 'push', identity: options.identity }
  // Deletes have no use for the objects that came with rejected commands.
  const statuses = commands.some(({ to }) => to !== null)
    ? await quarantine.commit(commands, { ...how, shallow })
    : await repo.refs.update(commands, how)
  for (const { name, ok, reason = 'failed to update ref' } of statuses) {
    if (!ok) verdicts.reject({ name }, options.isLocal ? reason : withoutPaths(reason, repo))
  }
}

/** Never waits for the client, nor fails with it: the hooks that follow must run regardless. */
async function report(
  session: ReceiveSession,
  unpacked: string,
  verdicts: Verdicts,
): Promise<void> {
  const { repo, wire, channel } = session
  const pacer = new Pacer()
  const packets = formatReport(unpacked, verdicts.statuses(), repo.objectFormat)
  for (const piece of channel.hasBands ? reportBytes(packets) : packets) {
    if (Buffer.isBuffer(piece)) channel.data(piece)
    else wire.push(piece)
    if (pacer.due) await pacer.rest()
  }
}
