// The options of a push must reach the server that runs in this process for a path or an s3:// URL.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { createReadStream, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import test from 'tape'
import { lsRemote, openRepository, push } from '../../index.js'
import { heavyRepository } from '../runtimes/support.js'
import { emptyRepository, git, refsOf } from '../support/git.js'
import { s3Mock } from '../support/s3-mock.js'
import { s3Environment } from '../support/s3.js'
import { requires, scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const mock = await s3Mock()
Object.assign(process.env, s3Environment(mock.url), { AWS_EC2_METADATA_DISABLED: 'true' })
const source = heavyRepository()

async function pushTo(url, options) {
  const repo = await openRepository(source)
  await push(repo, url, { refspecs: ['refs/heads/*:refs/heads/*'], ...options }).finally(() =>
    repo.close(),
  )
}

const destinations = { 'a path': () => emptyRepository(), 's3://': (name) => `s3://bucket/${name}` }
for (const [kind, destination] of Object.entries(destinations)) {
  test(`a push to ${kind} starts workers only if 'threads' allows`, async (t) => {
    let workers = 0
    const count = () => workers++
    process.on('worker', count)
    t.teardown(() => process.off('worker', count))
    for (const threads of [0, 1]) {
      const url = destination(`threads-${threads}`)
      await pushTo(url, { threads })
      t.equal(workers, threads)
      const main = (await lsRemote(url)).find(({ name }) => name === 'refs/heads/main')
      t.equal(main.hash, git(source, 'rev-parse', 'main'))
    }
  })
}

if (requires('named pipes', process.platform !== 'win32')) {
  test("the signal of a push to a path ends the server's hook", async (t) => {
    const [dir, fifo, controller] = [
      emptyRepository(),
      join(scratch(), 'fifo'),
      new AbortController(),
    ]
    execFileSync('mkfifo', [fifo])
    const hook = join(dir, 'hooks', 'pre-receive')
    mkdirSync(dirname(hook), { recursive: true })
    writeFileSync(hook, `#!/bin/sh\nexec >'${fifo}'; echo started; exec sleep 600\n`, {
      mode: 0o755,
    })
    const hookOutput = createReadStream(fifo).on('data', () => controller.abort())
    const hookEnded = once(hookOutput, 'end')
    t.equal((await failureOf(pushTo(dir, { signal: controller.signal }))).code, 'ABORTED')
    await hookEnded
    t.equal(refsOf(dir), refsOf(emptyRepository()))
  })
}

test("the signal of a push to s3:// cancels the server's upload", async (t) => {
  const controller = new AbortController()
  let upload
  mock.fault = (request) => {
    if (!request.key.endsWith('.pack')) return undefined
    upload ??= request
    controller.abort()
    return 'silent'
  }
  const url = 's3://bucket/aborted'
  t.equal((await failureOf(pushTo(url, { signal: controller.signal }))).code, 'ABORTED')
  await upload.closed
  t.equal((await failureOf(lsRemote(url))).code, 'NOT_FOUND')
})
