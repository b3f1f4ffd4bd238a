import { GitError } from '../errors.js'
import type { Ref } from '../object/ref.js'
import { hungUp, isWirePacket, type Service, unexpected } from '../protocol/packet.js'
import type { ClientSession } from './session.js'

/**
 * The first step of `negotiator` and of `commands`: takes what `advertisement()` has learned, and
 * passes its requests on to the server.
 */
export async function awaitAdvertisement(
  session: ClientSession,
  service: Service,
  onRefs: (listed: Ref[], unlisted: Ref[]) => void,
): Promise<void> {
  const { wire } = session
  const isPush = service === 'git-receive-pack'
  const first = await wire.read()
  if (first?.type === 'failure') throw first.data
  if (first?.type !== 'open') {
    throw new GitError(
      'INVALID_ARGUMENT',
      'this stream takes what advertisement() gives; pipe the packets through that first',
    )
  }
  // Only this link knows the service. Version 2 has no push.
  const version = isPush && first.data.version === 2 ? 0 : first.data.version
  wire.push({ type: 'open', data: { service, version } })

  for await (const packet of wire) {
    if (packet.type === 'failure') throw packet.data
    if (packet.type === 'advertised') {
      Object.assign(session, {
        server: packet.data.server,
        serverOptions: packet.data.serverOptions,
      })
      wire.stateless = packet.data.stateless
      return
    }
    if (packet.type === 'refs') {
      wire.isPeerWaiting = packet.data.paused
      onRefs(packet.data.listed, packet.data.unlisted)
    } else if (isPush && isWirePacket(packet)) {
      throw unexpected('version 2', 'version 0 or 1 for a push')
    } else wire.push(packet)
  }
  throw hungUp('the ref advertisement')
}
