// `fetch-pack --stateless-rpc`: requests go to standard output and responses come from standard
// input. The parent process relays them to the server.
import { clientFinished, type runClient } from '../operations/run-client.js'
import { codec } from '../protocol/codec.js'
import {
  FLUSH,
  hungUp,
  MAX_PAYLOAD,
  type Packet,
  RESPONSE_END,
  textOf,
} from '../protocol/packet.js'
import { formatPacket, pktLine } from '../protocol/pkt-line.js'
import type { Transform } from '../util/classes.js'

export class StatelessRpc {
  readonly #input = process.stdin.pipe(pktLine.decode())

  /** With `--stdin`, the refs come first, as pkt-lines. */
  async readRefs(): Promise<string[]> {
    const names: string[] = []
    for await (const { data } of this.#input.iterator({
      destroyOnReturn: false,
    }) as AsyncIterable<Packet>) {
      if (!Buffer.isBuffer(data)) return names
      names.push(textOf(data))
    }
    throw hungUp('the list of refs')
  }

  readonly exchange: typeof runClient = async (client, _address, options) => {
    const done = clientFinished(client, options)
    client.write({ type: 'opened', data: { stateless: true } })
    this.#input.pipe(client)
    client.pipe(requestFramer(client)).on('data', (bytes: Buffer) => process.stdout.write(bytes))
    client.once('end', () => {
      this.#input.unpipe(client)
      client.end()
    })
    await done.finally(() => process.stdin.destroy())
  }
}

/** Before version 2, each request is itself wrapped in pkt-lines, and nothing marks a response's end. */
function requestFramer(client: Parameters<typeof runClient>[0]): Transform {
  const request: Buffer[] = []
  let requestCount = 0
  return codec<Packet, Buffer>({
    from: 'packets',
    to: 'bytes',
    write(packet, push) {
      const send = (item: Packet): void => push(Buffer.concat(formatPacket(item)))
      const isV2 = client.server.version === 2
      if (packet.type === 'request-start' && (requestCount++ === 0 || !isV2))
        client.write(RESPONSE_END)
      if (packet.type === 'close') send(FLUSH)
      request.push(...formatPacket(packet))
      if (packet.type !== 'request-end') return

      const bytes = Buffer.concat(request.splice(0))
      if (isV2) {
        push(bytes)
        return
      }
      for (let at = 0; at < bytes.length; at += MAX_PAYLOAD)
        send({ type: 'pkt-line', data: bytes.subarray(at, at + MAX_PAYLOAD) })
      send(FLUSH)
    },
  })
}
