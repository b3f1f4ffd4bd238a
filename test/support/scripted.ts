// Scripted peers, for behaviour that the real git cannot produce.
import { spawn } from 'node:child_process'
import { Duplex, Transform } from 'node:stream'
import { pktLine, transport } from '../../index.js'

/** One pkt-line, or a flush for null. */
export function pkt(...parts) {
  if (parts[0] === null) return Buffer.from('0000')
  const data = Buffer.concat(parts.map((part) => Buffer.from(part)))
  return Buffer.concat([Buffer.from((data.length + 4).toString(16).padStart(4, '0')), data])
}

/** Strings become pkt-lines, null a flush; buffers stay as they are. */
export const script = (...items) =>
  Buffer.concat(items.map((item) => (Buffer.isBuffer(item) ? item : pkt(item))))

/** A connection whose peer sends `bytes`, `size` at a time, and records its input in `received`. */
export function replay(bytes, { size = bytes.length, hangUp = true } = {}) {
  let at = 0
  const socket = new Duplex({
    read() {
      if (at < bytes.length) this.push(bytes.subarray(at, (at += size)))
      else if (hangUp) this.push(null)
    },
    write(chunk, _, done) {
      socket.received += chunk.toString('latin1')
      done()
    },
    final(done) {
      if (!hangUp) this.push(null)
      done()
    },
  })
  return Object.assign(socket, { received: '' })
}

/** The real git as a duplex of bytes, with each of its packets passed through `edit`. */
export function editedGit(service, dir, { version = 0, edit = (packet) => packet } = {}) {
  const env = { ...process.env, GIT_PROTOCOL: `version=${version}` }
  const child = spawn('git', [service, dir], { env, stdio: ['pipe', 'pipe', 'ignore'] })
  const editor = new Transform({
    objectMode: true,
    transform: (packet, _, done) => done(null, edit(packet)),
  })
  const output = child.stdout.pipe(pktLine.decode()).pipe(editor).pipe(pktLine.encode())
  const record = { received: '', sent: [] }
  const socket = new Duplex({
    read: () => output.resume(),
    write(chunk, _, done) {
      record.received += chunk.toString('latin1')
      child.stdin.write(chunk, () => done())
    },
    final: (done) => child.stdin.end(() => done()),
    destroy: (error, done) => (child.kill(), child.stdout.destroy(), done(error)),
  })
  child.stdin.on('error', () => {})
  output.on('data', (chunk) => (record.sent.push(chunk), socket.push(chunk) || output.pause()))
  output.on('end', () => socket.push(null))
  return Object.assign(transport(socket), { record })
}

/** An `edit` that takes capabilities out of a version 0 advertisement. */
export const withoutCapabilities =
  (...names) =>
  (packet) => {
    const [ref, list] =
      packet.type === 'pkt-line' && packet.data[0] > 3 ? packet.data.toString().split('\0') : []
    if (list === undefined) return packet
    const kept = list
      .trim()
      .split(' ')
      .filter((item) => !names.includes(item.split('=')[0]))
    return { ...packet, data: Buffer.from(`${ref}\0${kept.join(' ')}\n`) }
  }
