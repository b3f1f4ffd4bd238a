import { checkLimit } from '../../limits.js'
import type { IdTable } from '../../object/id-table.js'
import { formatAck } from '../../protocol/acknowledgment.js'
import { Capabilities } from '../../protocol/capabilities.js'
import { type FetchRequest, parseHave } from '../../protocol/fetch-request.js'
import { FLUSH, textOf, unexpected } from '../../protocol/packet.js'
import { formatShallowUpdate } from '../../protocol/shallow-update.js'
import { FetchHandler } from './fetch-handler.js'
import type { UploadSession } from './options.js'

/** Answers a request in protocol version 0 or 1. `shown` is what this connection advertised. */
export async function serveFetchV0(
  session: UploadSession,
  request: FetchRequest,
  shown?: IdTable,
): Promise<void> {
  const asked = new Capabilities(request.flags)
  session.setClientCapabilities(asked)
  const fetch = await FetchHandler.accept(session, request, shown)
  const deepening = await fetch.deepen()
  // A stateless client reads nothing until it has sent its haves, so this must not wait for it.
  if (deepening) session.wire.send([...formatShallowUpdate(deepening), FLUSH])
  if (!(await negotiate(session, fetch, asked))) return
  await fetch.sendPackfile(
    (['side-band-64k', 'side-band'] as const).find((mode) => asked.has(mode)),
  )
}

/** Tells whether the client is now waiting for the pack. */
async function negotiate(
  session: UploadSession,
  fetch: FetchHandler,
  asked: Capabilities,
): Promise<boolean> {
  const isDetailed = asked.has('multi_ack_detailed')
  const isMultiple = isDetailed || asked.has('multi_ack')
  let last: string | undefined

  for await (const { haves, isDone } of rounds(session)) {
    const common = await fetch.processHaves(haves)
    if (isMultiple) await session.send(acks(common, isDetailed ? 'common' : 'continue'))
    else if (!last && common.length > 0) await session.send([formatAck({ id: common[0] })])
    last = common.at(-1) ?? last
    const verdict = formatAck(last ? { id: last } : null)
    if (isDone) {
      if (isMultiple || !last) await session.send([verdict])
      return true
    }

    const isReady = isMultiple && (await fetch.isReady())
    if (isReady && isDetailed) await session.send(acks(last ? [last] : [], 'ready'))
    // Without the word "ready", the way to stop a client is to agree with all that it says.
    else if (isReady)
      await session.send(
        acks(
          haves.filter((id) => !fetch.common.has(id)),
          'continue',
        ),
      )
    if (isMultiple || !last) await session.send([formatAck(null)])
    if (isReady && isDetailed && asked.has('no-done')) {
      await session.send([verdict])
      return true
    }
    if (session.options.stateless) break
  }
  return false
}

function* acks(ids: readonly string[], status: 'common' | 'continue' | 'ready'): Iterable<string> {
  for (const id of ids) yield formatAck({ id, status })
}

/** The haves up to each flush, or up to `done`. A client may hang up between rounds. */
async function* rounds(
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
