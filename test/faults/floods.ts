// Peers that send too much data, and a process limited to 512 MB that receives it.
import { spawn } from 'node:child_process'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { Readable } from 'node:stream'
import { pkt } from '../support/scripted.js'
import { listen } from '../support/servers.js'

const CAP_MB = 512
/** As docs/limits.md advises. The second is the default of Node 20 and 22. */
const HEAP_FLAGS = [`--max-old-space-size=${CAP_MB}`, '--max-semi-space-size=16']

/**
 * `start`, and then `count` pkt-lines of `text`, each with a number of its own in place of
 * `########`.
 */
export function* numberedPktLines(start, text, count = Infinity) {
  yield start
  const line = pkt(text)
  const at = line.indexOf('########')
  const perBlock = Math.min(Math.ceil(2 ** 18 / line.length), 1000)
  for (let number = 0; number < count;) {
    const block = Buffer.alloc(line.length * Math.min(perBlock, count - number), line)
    for (let from = 0; from < block.length; from += line.length, number++) {
      if (at >= 0) block.write(String(number).padStart(8, '0'), from + at, 'latin1')
    }
    yield block
  }
}

/** Writes until the other end closes, and ignores its output. */
export function writeUntilClosed(chunks, socket) {
  Readable.from(chunks, { objectMode: false }).pipe(socket.on('error', () => {}))
  socket.resume?.()
}

/** The URL of a git:// server that sends `chunks()` to every client. */
export async function floodingServer(chunks) {
  const port = await listen(createServer((socket) => writeUntilClosed(chunks(), socket)))
  return `git://127.0.0.1:${port}/repo`
}

/** Runs one of the operations in memory-capped.ts. A server's port goes to `onPort`. */
export async function runMemoryCapped(args, onPort?) {
  const program = join(import.meta.dirname, 'memory-capped.js')
  const child = spawn(process.execPath, [...HEAP_FLAGS, program, ...args], {
    stdio: ['ignore', 'pipe', 'ignore'],
    timeout: 240_000,
  })
  for await (const line of createInterface(child.stdout)) {
    if (line.startsWith('{')) return JSON.parse(line)
    onPort(Number(line))
  }
  return { message: 'the process ran out of memory or time' }
}

export function checkMemoryCap(t, { megabytes, seconds }) {
  t.ok(megabytes < CAP_MB, `${megabytes} MB at the peak, and ${seconds?.toFixed(1)} s of CPU`)
}

export function checkRefusal(t, outcome, limit) {
  t.match(outcome.message, new RegExp(`raise limits\\.${limit}\\b`))
  checkMemoryCap(t, outcome)
}
