// Negotiation in versions 0 and 1. See gitprotocol-pack(5), "Packfile Negotiation".
import { checkLimit } from '../limits.js'
import { parseAck } from '../protocol/acknowledgment.js'
import {
  type FetchRequest,
  formatHaves,
  formatUploadRequest,
  isDeepening,
} from '../protocol/fetch-request.js'
import { FLUSH } from '../protocol/packet.js'
import { readShallowUpdate, type ShallowUpdate } from '../protocol/shallow-update.js'
import { isTextLine } from '../protocol/side-band.js'
import type { HaveRounds } from './have-rounds.js'
import type { ClientSession } from './session.js'

// A round trip costs a whole request on a stateless connection, so its rounds grow further.
const MAX_ROUND_SIZE = { stateful: 64, stateless: 16_384 }

/** Negotiates in protocol version 0 or 1, up to the first byte of the pack. */
export async function negotiateV0(
  session: ClientSession,
  request: FetchRequest,
  rounds: HaveRounds,
): Promise<ShallowUpdate> {
  const { wire, server } = session
  let update: ShallowUpdate = { shallow: isDeepening(request) ? [] : server.shallow, unshallow: [] }
  let isReady = false

  for (let round = 0; ; round++) {
    const sendsWants = round === 0 || wire.stateless
    await session.startRequest()
    const maxRoundSize = MAX_ROUND_SIZE[wire.stateless ? 'stateless' : 'stateful']
    const { haves, last } = isReady ? { haves: [], last: true } : await rounds.next(maxRoundSize)
    // A stateless server keeps nothing, so each request repeats the wants and the common commits.
    if (sendsWants) {
      await session.send(formatUploadRequest(request))
      await session.send(formatHaves([...rounds.common]))
    }
    await session.request([...formatHaves(haves), last ? 'done' : FLUSH])
    if (last) session.expectHangUp()

    if (sendsWants && isDeepening(request))
      update = await readShallowUpdate(wire, server.objectFormat)
    if (last) break
    isReady = await readAcks(session, rounds)
    if (isReady && request.flags.includes('no-done')) break
  }
  await skipToPack(session)
  return update
}

/** Reads the answer to one round, and returns whether the server is ready to send the pack. */
async function readAcks({ wire, server }: ClientSession, rounds: HaveRounds): Promise<boolean> {
  for (let isReady = false; ;) {
    const ack = parseAck(await wire.readLine('ACK or NAK'), server.objectFormat)
    if (!ack) return isReady
    isReady ||= ack.status === 'ready'
    // `ready` is also the answer to haves that the server lacks, so it names no common commit.
    if (ack.status === 'ready') rounds.countSurplusAck()
    else await rounds.acknowledge(ack.id)
    // Without multi_ack, the first ACK ends the negotiation and no NAK follows.
    if (!ack.status) return true
  }
}

/** How many ACKs and NAKs follow `done` depends on the mode and on the server, and none matters. */
async function skipToPack({ wire, server }: ClientSession): Promise<void> {
  for (let count = 0; ; count++) {
    const packet = await wire.peekPacket()
    if (!packet || !isTextLine(packet)) return
    parseAck(await wire.readLine('ACK or NAK'), server.objectFormat)
    checkLimit(wire.limits, 'haves', count - 1, 'acknowledgments')
  }
}
