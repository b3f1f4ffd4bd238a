import { appendFileSync } from 'node:fs'
import { isAbsolute } from 'node:path'
import type { TransformOf } from '../util/types.js'
import { codec } from './codec.js'
import { isWirePacket, type Packet } from './packet.js'
import { formatPacket } from './pkt-line.js'
import { Band } from './side-band.js'

/** Takes one line of a trace, with its newline. */
export type Trace = (line: string) => void

/** A line with a packfile URI. All but its scheme and host may be secret. */
const PACKFILE_URI = /^(.?[0-9a-f]{40,64} [a-z]+:\/\/)(?:[^/?#]*@)?([^/?#]*).*/is

const toStandardError: Trace = (line) => void process.stderr.write(line)

/** Where GIT_TRACE_PACKET points: standard error, a descriptor from 3 to 9, or an absolute path. */
export function traceFromEnvironment(): Trace | undefined {
  const value = process.env.GIT_TRACE_PACKET ?? ''
  if (/^(1|2|true)$/i.test(value)) return toStandardError
  const file = /^[3-9]$/.test(value) ? Number(value) : isAbsolute(value) ? value : undefined
  if (file === undefined) return undefined
  return (line) => {
    try {
      appendFileSync(file, line)
    } catch {
      // As in git, a trace that cannot be written does not fail the work.
    }
  }
}

/** Describes the packets that flow one way, in git's format. A pack is one line, however long. */
export function packetLogger(label: string, trace: Trace): (packet: Packet) => void {
  let inPack = false
  return (packet) => {
    if (!isWirePacket(packet)) return
    const isData =
      packet.type === 'packfile' || (packet.type === 'pkt-line' && packet.data[0] === Band.Data)
    if (isData && inPack) return
    const text = Buffer.concat(formatPacket(packet)).toString(
      'latin1',
      packet.type === 'pkt-line' ? 4 : 0,
    )
    const startsPack = packet.type === 'packfile' || (isData && text.startsWith('PACK', 1))
    inPack = startsPack || (inPack && packet.data !== null)
    const shown = text
      .replace(PACKFILE_URI, '$1$2/<redacted>')
      .replace(/\n/g, '')
      .replace(/[^ -~]/g, (byte) => `\\${byte.charCodeAt(0).toString(8)}`)
    trace(`packet: ${label.padStart(13)} ${startsPack ? 'PACK ...' : shown}\n`)
  }
}

/**
 * Returns a stream that passes packets on unchanged, and logs each after `label` in git's format.
 * The log goes to `trace`, or else to standard error.
 *
 * @example
 * client.pipe(tracer('fetch>')).pipe(connect(url)).pipe(tracer('fetch<')).pipe(client)
 */
export function tracer(label: string, trace: Trace = toStandardError): TransformOf<Packet> {
  const log = packetLogger(label, trace)
  return codec<Packet, Packet>({
    from: 'packets',
    to: 'packets',
    write(packet, push) {
      log(packet)
      push(packet)
      if (packet.type === 'failure') push(null)
    },
  })
}
