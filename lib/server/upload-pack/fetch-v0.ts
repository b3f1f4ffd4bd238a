// A fetch in protocol versions 0 and 1. See gitprotocol-pack(5), "Packfile Negotiation".
import { checkLimit } from '../../limits.js'
import type { IdTable } from '../../object/id-table.js'
import { formatAck } from '../../protocol/acknowledgment.js'
import { Capabilities } from '../../protocol/capabilities.js'
import { type FetchRequest, parseHave } from '../../protocol/fetch-request.js'
import { FLUSH, textOf, unexpected } from '../../protocol/packet.js'
import { formatShallowUpdate } from '../../protocol/shallow-update.js'
import { FetchHandler } from './fetch-handler.js'
import type { UploadSession } from './options.js'

/** Serves a request. `advertised` holds the ids advertised on this connection, if any were. */
export async function serveFetchV0(
  session: UploadSession,
  request: FetchRequest,
  advertised?: IdTable,
): Promise<void> {
  const capabilities = new Capabilities(request.flags)
  session.setClientCapabilities(capabilities)
  const fetch = await FetchHandler.accept(session, request, advertised)
  const deepening = await fetch.deepen()
  // Ignores backpressure, because a stateless client reads nothing until it has sent its haves.
  if (deepening) session.wire.send([...formatShallowUpdate(deepening), FLUSH])
  const expectsPack =
    capabilities.has('multi_ack_detailed') || capabilities.has('multi_ack')
      ? await negotiateMultiAck(session, fetch, capabilities)
      : await negotiateSingleAck(session, fetch)
  if (!expectsPack) return
  const mode = (['side-band-64k', 'side-band'] as const).find((name) => capabilities.has(name))
  await fetch.sendPackfile(mode)
}

/**
 * Sends a NAK for each round until the first common object, and one ACK for that. Returns true if
 * the client now expects the pack.
 */
async function negotiateSingleAck(session: UploadSession, fetch: FetchHandler): Promise<boolean> {
  let hasAcked = false
  for await (const { haves, isDone } of readRounds(session)) {
    const common = await fetch.processHaves(haves)
    if (!hasAcked) await session.send([ackOrNak(common.at(0))])
    hasAcked ||= common.length > 0
    if (isDone) return true
    if (session.options.stateless) break
  }
  return false
}

/**
 * Sends an ACK for every common object, and ends each round with a NAK. Returns true if the client
 * now expects the pack.
 */
async function negotiateMultiAck(
  session: UploadSession,
  fetch: FetchHandler,
  capabilities: Capabilities,
): Promise<boolean> {
  const isDetailed = capabilities.has('multi_ack_detailed')
  const skipsDone = isDetailed && capabilities.has('no-done')
  let lastCommon: string | undefined

  function readyAcks(haves: string[]): Iterable<string> {
    if (isDetailed) return acks(lastCommon ? [lastCommon] : [], 'ready')
    // Plain multi_ack has no "ready". Acknowledging every have makes the client stop.
    const unknown = haves.filter((id) => !fetch.common.has(id))
    return acks(unknown, 'continue')
  }

  for await (const { haves, isDone } of readRounds(session)) {
    const common = await fetch.processHaves(haves)
    await session.send(acks(common, isDetailed ? 'common' : 'continue'))
    lastCommon = common.at(-1) ?? lastCommon
    const isReady = !isDone && (await fetch.isReady())
    if (isReady) await session.send(readyAcks(haves))
    if (!isDone) await session.send([formatAck(null)])
    if (isDone || (isReady && skipsDone)) {
      await session.send([ackOrNak(lastCommon)])
      return true
    }
    if (session.options.stateless) break
  }
  return false
}

function ackOrNak(id: string | undefined): string {
  return formatAck(id ? { id } : null)
}

function* acks(ids: readonly string[], status: 'common' | 'continue' | 'ready'): Iterable<string> {
  for (const id of ids) yield formatAck({ id, status })
}

/** Yields the haves up to each flush or `done`. A client may disconnect between rounds. */
async function* readRounds(
  session: UploadSession,
): AsyncGenerator<{ haves: string[]; isDone: boolean }> {
  const { wire, repo } = session
  let haves: string[] = []
  for (let count = 0; haves.length > 0 || (await wire.peekPacket()); count++) {
    checkLimit(wire.limits, 'haves', count, 'haves')
    const packet = await wire.readPacket("'done'")
    const text = packet.type === 'pkt-line' ? textOf(packet.data) : undefined
    if (packet.type === 'pkt-flush' || text === 'done') {
      yield { haves, isDone: text === 'done' }
      haves = []
    } else if (text === undefined) throw unexpected(packet, "'have' or 'done'")
    else haves.push(parseHave(text, repo.objectFormat))
    await session.yieldIfDue()
  }
}
