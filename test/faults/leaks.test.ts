// For a longer run: node build/test/faults/leaks.test.js 10000
import { readdirSync } from 'node:fs'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import test from 'tape'
import { openRepository } from '../../index.js'
import { git, sampleRepository } from '../support/git.js'
import { ourDaemon, ourHttp, objectFilesAndLocks, until } from '../support/our-servers.js'
import { script } from '../support/scripted.js'
import { packOf } from '../support/streams.js'

const [count = 180] = process.argv.slice(2).map(Number)
setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

const dir = sampleRepository()
git(dir, 'gc')
const main = git(dir, 'rev-parse', 'main')
// The push is refused, but only once its pack has been indexed.
const bodies = {
  'git-upload-pack': script(`want ${main} side-band-64k`, null, 'done'),
  'git-receive-pack': script(
    `${main} ${main} refs/heads/a\0report-status`,
    null,
    packOf(dir, 'main~17'),
  ),
}
const post = (service, length) =>
  `POST ${dir}/${service} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n` +
  `Content-Type: application/x-${service}-request\r\nContent-Length: ${length}\r\n\r\n`

test(`after ${count} connections, a third of them cut, descriptors and memory are as before`, async (t) => {
  let watched = []
  const watch = (thing) => (watched.push(new WeakRef(thing)), thing)
  const options = { open: async () => watch(await openRepository(dir)), log: undefined }
  const [daemon, http] = [await ourDaemon(options), await ourHttp(options)]
  for (const { server } of [daemon, http]) server.on('connection', watch)
  const requests = Object.entries(bodies).flatMap(([service, body]) => [
    [daemon.port, script(`${service} ${dir}\0`, body)],
    [http.port, script(Buffer.from(post(service, body.length)), body)],
  ])
  let answers = 0

  async function visit(number) {
    const [port, bytes] = requests[number % 4]
    const socket = connect(port, '127.0.0.1')
    if (number % 3 > 0) {
      socket.write(bytes)
      if (/PACK|unpack ok/.test(Buffer.concat(await socket.toArray()))) answers++
      return
    }
    const sent = number % 5 < 2 ? bytes : bytes.subarray(0, (number * 37) % bytes.length)
    socket
      .on('error', () => {})
      .write(sent, () => setTimeout(() => socket.resetAndDestroy(), number % 7))
    await new Promise((resolve) => socket.resume().on('close', resolve))
  }

  async function statsAfter(left) {
    answers = 0
    const client = async () => {
      while (left > 0) await visit(--left)
    }
    await Promise.all(Array.from({ length: 8 }, client))
    await until(() => {
      collectGarbage()
      // Compiled code may keep references to the last few.
      return (watched = watched.filter((thing) => thing.deref())).length < 10
    }, 'the sockets and repositories to be forgotten')
    // A collection frees the memory of buffers on another thread, which the next one waits for.
    await sleep(50)
    collectGarbage()
    collectGarbage()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return (heapUsed + arrayBuffers) / 2 ** 20
  }

  const descriptors = () => readdirSync('/dev/fd').length
  const files = objectFilesAndLocks(dir)
  const idle = descriptors()
  const before = await statsAfter(Math.ceil(count / 5))
  const after = await statsAfter(count)
  t.equal(answers, Math.floor((count * 2) / 3), 'the others were answered')
  await until(() => descriptors() <= idle)
  t.same([descriptors(), objectFilesAndLocks(dir)], [idle, files])
  t.ok(after < before + 4, `${before.toFixed(1)} MB once warm, and then ${after.toFixed(1)} MB`)
})
