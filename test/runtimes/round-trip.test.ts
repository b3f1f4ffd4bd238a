// Serves, clones, pushes and mirrors with each runtime in GIT_DUPLEX_RUNTIMES, a list of paths to
// node, bun or deno that is separated like PATH. The default is the Node that runs the tests.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { basename, delimiter, join } from 'node:path'
import { createInterface } from 'node:readline'
import test from 'tape'
import { emptyRepository, git, run } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { checkCopy, countedCommandPath, heavyRepository, jobsIn } from './support.js'

const HUNG_AFTER_MS = 120_000
const EVERY_REF = 'refs/*:refs/*'
const source = heavyRepository()
const libraryProgram = join(import.meta.dirname, 'library.js')
// Neither may look for a newer version of itself, or report a crash.
Object.assign(process.env, { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' })

async function serve(runtime, flags, root) {
  const args = ['serve', root, '--http', '0', '--git', '0', '--allow-push']
  const child = spawn(runtime, [...flags, countedCommandPath, ...args])
  const closed = once(child, 'close')
  let log = ''
  child.stderr.on('data', (text) => (log += text))
  const urls = []
  for await (const url of createInterface(child.stdout)) if (urls.push(url) === 2) break
  if (urls.length < 2) throw new Error(log)
  return { child, urls, stop: () => (child.kill(), closed.then(([status]) => ({ status, log }))) }
}

for (const runtime of (process.env.GIT_DUPLEX_RUNTIMES ?? process.execPath).split(delimiter)) {
  const name = basename(runtime)
  const version = /\d+\.\d+\.\d+/.exec(execFileSync(runtime, ['--version']))
  const flags = name.startsWith('deno') ? ['run', '--allow-all'] : []
  const bounded = { timeout: HUNG_AFTER_MS, killSignal: 'SIGKILL' }
  const command = (...args) => run(runtime, [...flags, countedCommandPath, ...args], bounded)

  test(`${name} ${version} serves, clones, pushes and mirrors`, async (t) => {
    const root = scratch()
    git(root, 'clone', '--mirror', source, 'source.git')
    const server = await serve(runtime, flags, root)
    t.teardown(() => server.child.kill('SIGKILL'))

    for (const url of server.urls) {
      const { protocol } = new URL(url)
      const from = `${url}source.git`
      const check = (result, dir, what) => checkCopy(t, result, dir, source, `${protocol} ${what}`)
      async function checkUpload(what, send) {
        const dir = emptyRepository({ dir: join(root, `${protocol.slice(0, -1)}-${what}.git`) })
        check(await send(url + basename(dir)), dir, what)
      }

      const [ours, theirs] = [scratch(), scratch()]
      const cloned = await command('clone', '--mirror', from, ours)
      check(cloned, ours, 'clone')
      t.ok(jobsIn(cloned.stderr) > 0, 'worker threads resolved its deltas')
      await checkUpload('push', (to) => command('-C', ours, 'push', to, EVERY_REF))
      await checkUpload('mirror', (to) => command('mirror', from, to))
      check(await run('git', ['clone', '--mirror', from, theirs], bounded), theirs, 'git clone')
      await checkUpload('git-push', (to) =>
        run('git', ['-C', theirs, 'push', to, EVERY_REF], bounded),
      )
    }

    // The command is a bundle with Node's own streams, so the library needs a run of its own.
    const pushed = emptyRepository({ dir: join(root, 'library.git') })
    const args = [`${server.urls[0]}source.git`, scratch(), `${server.urls[1]}library.git`]
    const result = await run(runtime, [...flags, libraryProgram, ...args], bounded)
    checkCopy(t, result, pushed, source, "the library's clone and push")
    t.ok(jobsIn(result.stderr) > 0, 'worker threads resolved its deltas')

    const { status, log } = await server.stop()
    t.equal(status, 0, 'the server stops when told to')
    t.ok(jobsIn(log) > 0, "the server's worker threads resolved deltas")
    const failures = log.split('\n').filter((line) => / \d+ms (?!ok$)/.test(line))
    t.same(failures, [], 'the server logged no failure')
  })
}
