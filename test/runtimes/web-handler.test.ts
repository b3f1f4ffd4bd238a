// Runs the recipe for webHandler in docs/frameworks.md that suits each runtime in
// GIT_DUPLEX_RUNTIMES (see round-trip.test.ts), with git as its client. Node runs Hono's.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { basename, delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { exampleProjectFolder, examplesIn } from '../support/examples.js'
import { addCommits, git, gitBytes, run } from '../support/git.js'
import { objectFilesAndLocks, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { script } from '../support/scripted.js'
import { closedPort } from '../support/servers.js'
import { packOf } from '../support/streams.js'
import { checkCopy } from './support.js'

/** More than the buffers of a socket hold. */
const LARGE_BYTES = 24 << 20
const recipes = examplesIn('docs/frameworks.md')
const servers = { node: "from 'hono'", bun: 'Bun.serve', deno: 'Deno.serve' }
const OBSERVED = `
  authorize: ({ service, credentials }) =>
    service === 'git-upload-pack' || credentials?.password === 'sesame',
  uploadPack: ({ request }) => {
    console.log('encoding', request.headers.get('content-encoding'))
    return {}
  },
  log: ({ access, error }) => console.log('ended', access.service, error?.code ?? 'ok'),`
// Neither may look for a newer version of itself, or report a crash.
Object.assign(process.env, { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' })

async function startRecipe(t, runtime, name, cwd) {
  const port = await closedPort()
  const recipe = recipes.find((code) => code.includes(servers[name]))
  const program = recipe.replace('8080', port).replace('allowPush: true', OBSERVED)
  writeFileSync(join(cwd, 'server.mjs'), `${program}\nsetTimeout(console.log, 0, 'ready')`)
  // Without this file Deno does not look in node_modules.
  writeFileSync(join(cwd, 'package.json'), '{ "dependencies": { "git-duplex": "*" } }')
  const flags = name === 'deno' ? ['run', '--allow-all', '--unstable-no-legacy-abort'] : []
  const child = spawn(runtime, [...flags, 'server.mjs'], { cwd })
  t.teardown(() => child.kill('SIGKILL'))
  const server = { port, stdout: '', stderr: '' }
  for (const each of ['stdout', 'stderr']) child[each].on('data', (text) => (server[each] += text))
  await until(() => server.stdout.includes('ready') || child.exitCode !== null)
  if (child.exitCode !== null) throw new Error(server.stderr)
  return server
}

function startPost(port, service, length) {
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  socket.write(
    `POST /git/project.git/git-${service} HTTP/1.1\r\nHost: a\r\nContent-Length: ${length}\r\n` +
      `Content-Type: application/x-git-${service}-request\r\n` +
      `Authorization: Basic ${btoa('me:sesame')}\r\n\r\n`,
  )
  return socket
}

for (const runtime of (process.env.GIT_DUPLEX_RUNTIMES ?? process.execPath).split(delimiter)) {
  const name = /^(bun|deno)/.exec(basename(runtime))?.[1] ?? 'node'

  test(`git clones and pushes through webHandler on ${name}, and may leave`, async (t) => {
    const cwd = exampleProjectFolder()
    const [served, first] = [join(cwd, 'repos/project.git'), join(cwd, 'first')]
    // Git gzips a request with this many wants.
    addCommits(served, 30, { branch: 'many' })
    const creations = git(served, 'rev-list', 'many').replace(/^.+$/gm, 'create refs/tags/t$& $&')
    gitBytes(served, ['update-ref', '--stdin'], `${creations}\n`)
    const server = await startRecipe(t, runtime, name, cwd)
    const base = `http://127.0.0.1:${server.port}/git`
    const url = `${base}/project.git`

    checkCopy(t, await run('git', ['clone', '--mirror', url, first]), first, served, 'a clone')
    t.match(server.stdout, /encoding gzip/)
    git(first, 'config', 'core.compression', '0')
    const writing = ['hash-object', '-w', '--stdin']
    const id = String(gitBytes(first, writing, incompressibleBytes(LARGE_BYTES))).trim()
    git(first, 'tag', 'large', id)
    const pushTo = (to) => run('git', ['-C', first, 'push', to, 'large'])
    t.match((await pushTo(url.replace('//', '//me:guess@'))).stderr, /Authentication failed/)

    const files = objectFilesAndLocks(served)
    const command = script(`${'0'.repeat(40)} ${id} refs/tags/large\0 report-status`, null)
    const pushing = startPost(server.port, 'receive-pack', LARGE_BYTES * 2)
    pushing.write(Buffer.concat([command, packOf(first, 'large').subarray(0, 1 << 20)]))
    await until(() => objectFilesAndLocks(served).length > files.length, 'the push to be streamed')
    pushing.destroy()
    await until(() => server.stdout.includes('ended git-receive-pack CONNECTION_CLOSED'))
    t.same(objectFilesAndLocks(served), files, 'a push that is cut leaves nothing')

    checkCopy(t, await pushTo(url.replace('//', '//me:sesame@')), served, first, 'a push')
    const second = join(cwd, 'second')
    const cloning = ['-c', 'protocol.version=0', 'clone', '--mirror', url, second]
    checkCopy(t, await run('git', cloning), second, first, 'a clone in version 0')
    t.match((await run('git', ['ls-remote', `${base}/missing.git`])).stderr, /not found/)
    const about = await fetch(`${base}/about`, { headers: { connection: 'close' } })
    t.equal(await about.text(), 'about', "the application's own route answers")

    server.stdout = ''
    const request = script(`want ${id}`, null, 'done')
    const fetching = startPost(server.port, 'upload-pack', request.length)
    fetching.write(request)
    await once(fetching, 'readable')
    await sleep(1000)
    t.doesNotMatch(server.stdout, /ended git-upload-pack ok/, 'the pack waits for its reader')
    fetching.destroy()
    await until(() => server.stdout.includes('ended git-upload-pack CONNECTION_CLOSED'))
    t.equal(server.stderr.replace(/^.*Listening on.*\n/m, ''), '', 'the server prints no warning')
  })
}
