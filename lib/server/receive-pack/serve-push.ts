import { type GitError, toGitError } from '../../errors.js'
import type { IndexPackResult } from '../../index-pack/index-pack.js'
import { formatReport, reportBytes } from '../../protocol/report-status.js'
import type { UpdateRequest } from '../../protocol/update-request.js'
import type { Quarantine } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { packErrorCodes, withoutPaths } from '../client-message.js'
import { checkAliases } from './aliases.js'
import { CommandResults } from './command-results.js'
import { checkConnectivity } from './connectivity.js'
import { checkDenyRules, checkRefNames } from './deny-rules.js'
import { ReceiveHooks } from './hooks.js'
import type { ReceiveSession } from './options.js'
import { checkShallow, findShallowRoots, neededShallowRoots } from './shallow.js'
import { receivePackfile } from './unpack.js'

/** Carries out a request whose commands have been read, from its pack to its last hook. */
export async function servePush(session: ReceiveSession, request: UpdateRequest): Promise<void> {
  const { repo, sideBand } = session
  const results = new CommandResults(
    session,
    request.commands,
    request.capabilities.includes('atomic'),
  )
  let hooks: ReceiveHooks | undefined
  let failure: GitError | undefined

  const quarantine = await repo.quarantine()
  try {
    const pack = await receivePackfile(session, quarantine, request).catch((error: unknown) => {
      failure = toGitError(error, 'IO_ERROR')
    })
    if (pack) {
      session.keepAlive()
      hooks = new ReceiveHooks(session, request, results, {
        objects: pack.objects,
        bytes: pack.bytes,
      })
      await apply(session, { request, results, hooks, quarantine, pack })
    } else {
      for (const command of request.commands) results.reject(command, 'unpacker error')
    }
  } finally {
    await quarantine.close()
  }

  if (request.capabilities.some((name) => name.startsWith('report-status'))) {
    await report(session, failure ? session.messageFor(failure, packErrorCodes) : 'ok', results)
  } else if (failure) throw failure
  try {
    await hooks?.afterUpdate()
  } finally {
    sideBand.close()
  }
  if (failure) throw failure
}

interface Work {
  request: UpdateRequest
  results: CommandResults
  hooks: ReceiveHooks
  quarantine: Quarantine
  pack: IndexPackResult
}

async function apply(session: ReceiveSession, work: Work): Promise<void> {
  const { repo, options } = session
  const { request, results, hooks, quarantine } = work
  const { links } = work.pack
  const received = {
    quarantine,
    links,
    shallowRoots: await findShallowRoots(session, links, request.shallow),
  }
  const current = await checkRefNames(session, results)
  await checkConnectivity(session, results, received)
  await checkShallow(session, results, received, request.shallow)
  const sound = results.accepted
  await checkAliases(session, results, request.commands, current)
  await checkDenyRules(session, results, quarantine, current)
  await hooks.beforeUpdate(quarantine, sound)

  const commands = results.updates
  if (commands.length === 0) return
  const shallow = await neededShallowRoots(session, results, received)
  session.wire.signal.throwIfAborted()
  const how = { atomic: results.isAtomic, message: 'push', identity: options.identity }
  // Deletes have no use for the objects that came with rejected commands.
  const statuses = commands.some(({ to }) => to !== null)
    ? await quarantine.commit(commands, { ...how, shallow })
    : await repo.refs.update(commands, how)
  for (const { name, ok, reason = 'failed to update ref' } of statuses) {
    if (!ok) results.reject({ name }, options.isLocal ? reason : withoutPaths(reason, repo))
  }
}

/** Never waits for the client, nor fails with it: the hooks that follow must run regardless. */
async function report(
  session: ReceiveSession,
  unpacked: string,
  results: CommandResults,
): Promise<void> {
  const { repo, wire, sideBand } = session
  const slicer = new TimeSlicer()
  const packets = formatReport(unpacked, results.statuses(), repo.objectFormat)
  for (const piece of sideBand.hasBands ? reportBytes(packets) : packets) {
    if (Buffer.isBuffer(piece)) sideBand.data(piece)
    else wire.push(piece)
    if (slicer.due) await slicer.yield()
  }
}
