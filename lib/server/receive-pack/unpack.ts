import { printable, toGitError } from '../../errors.js'
import { fsckOptions } from '../../index-pack/fsck-settings.js'
import {
  indexPack,
  type IndexPackResult,
  type IndexPackStream,
} from '../../index-pack/index-pack.js'
import { hungUp, unexpected } from '../../protocol/packet.js'
import type { UpdateRequest } from '../../protocol/update-request.js'
import { ReachabilityChecker } from '../../revwalk/reachability-checker.js'
import type { Quarantine } from '../../store/repository.js'
import { requiresReachable, visibleTips } from './connectivity.js'
import type { ReceiveSession } from './options.js'

/**
 * Indexes the client's pack into the quarantine. A push that only deletes refs has no pack. No
 * packet marks the pack's end, so the indexer finds it by parsing.
 */
export async function receivePackfile(
  session: ReceiveSession,
  quarantine: Quarantine,
  request: UpdateRequest,
): Promise<IndexPackResult> {
  const { repo, wire, options, config, walkOptions } = session
  if (request.commands.every(({ to }) => to === null))
    return { checksum: null, objects: 0, bytes: 0 }
  const maxInput = config.getNumber('receive.maxInputSize') ?? 0
  const packBytes = Math.min(wire.limits.packBytes, maxInput > 0 ? maxInput : Infinity)
  const visible = requiresReachable(session)
    ? new ReachabilityChecker(repo, () => visibleTips(session), walkOptions)
    : undefined
  const fsck = await fsckOptions(config, 'receive', {
    strict: options.strict,
    format: repo.objectFormat,
    cwd: repo.path,
    onWarning: (message) => session.context.message(`warning: ${printable(message)}`),
  })
  if (!(await wire.peekPacket())) throw hungUp('the pack')

  const indexer = indexPack(quarantine, {
    signal: wire.signal,
    threads: options.threads,
    limits: { ...wire.limits, packBytes },
    ...fsck,
    links: true,
    stopAtEnd: true,
    shallow: request.shallow,
    mayUseBase: visible && ((id) => visible.has(id)),
    onProgress(progress) {
      if (progress.phase === 'receiving' && progress.done === progress.total) session.keepAlive()
    },
  })
  copyToIndexer(session, indexer).catch((error: unknown) => {
    // The client waits once it has sent the whole pack. Errors in later input are ignored.
    if (!wire.isPeerWaiting) indexer.destroy(toGitError(error, 'IO_ERROR'))
  })
  return indexer.result
}

async function copyToIndexer({ wire }: ReceiveSession, indexer: IndexPackStream): Promise<void> {
  for (;;) {
    const packet = await wire.peekPacket()
    if (!packet || indexer.destroyed) break
    if (wire.isPeerWaiting) return
    if (packet.type !== 'packfile') throw unexpected(packet, 'the pack')
    const { data } = packet
    await new Promise((resolve) => indexer.write(data, resolve))
    wire.take()
  }
  indexer.end()
}
