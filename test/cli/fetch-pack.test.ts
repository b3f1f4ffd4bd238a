import { spawn } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import {
  addCommits,
  cli,
  cliPath,
  emptyRepository,
  git,
  gitBytes,
  sampleRepository,
} from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { gitDaemon } from '../support/servers.js'
import { indexWithGit, countReachable, objectCount } from '../support/streams.js'
import { copyOf, SideBySide } from '../support/side-by-side.js'

const source = sampleRepository()
addCommits(source, 10)
git(source, 'repack', '-adq')
const url = (await gitDaemon()).url(source)
const id = (revision) => git(source, 'rev-parse', revision)
const empty = emptyRepository()
const objectsOf = (dir) => git(dir, 'cat-file', '--batch-all-objects', '--batch-check')
const MAIN = 'refs/heads/main'

async function agree(
  t,
  args,
  { both = new SideBySide(empty), input = undefined, version = 2 } = {},
) {
  const result = await both.agree(t, ['-c', `protocol.version=${version}`, 'fetch-pack', ...args], {
    input,
  })
  t.equal(objectsOf(both.ours), objectsOf(both.theirs))
  return { both, ...result }
}

test("the output, the exit status and the objects are git's", async (t) => {
  for (const args of [
    ['--all', '-q', url],
    ['--all', '--depth=2', '--no-progress', url],
    ['-k', '--include-tag', url, 'refs/heads/topic'],
    ['-v', url, 'refs/tags/v1', 'HEAD', 'HEAD', 'main'],
    ['--check-self-contained-and-connected', '-k', url, MAIN],
    ['--shallow-exclude=v1', '--exec=git upload-pack', source, MAIN],
    [
      `--shallow-since=${git(source, 'log', '-1', '--format=%cI', 'main~3')}`,
      '--upload-pack=git upload-pack',
      source,
      MAIN,
    ],
    [url, id('main~25')],
    [url],
  ])
    await agree(t, args)
  await agree(t, [url, id('main~25'), id('topic')], { version: 0 })
  await agree(t, ['--stdin', url, MAIN], { input: 'refs/tags/light\nrefs/heads/topic' })
})

test('it deepens, fetches thin, and does nothing when it has everything', async (t) => {
  const { both } = await agree(t, ['--depth=1', url, MAIN])
  both.git('update-ref', MAIN, id('main'))
  await agree(t, ['--depth=2', '--deepen-relative', url, MAIN], { both })
  await agree(t, ['--depth=2147483647', url, MAIN], { both })
  await agree(t, ['--thin', url, 'refs/heads/topic'], { both })
  await agree(t, [url, MAIN], { both })
})

test('-k twice locks the pack, and --filter filters', async (t) => {
  const { both } = await agree(t, ['-k', '-k', url, MAIN])
  t.equal(
    readdirSync(join(both.ours, 'objects/pack')).filter((name) => name.endsWith('.keep')).length,
    1,
  )
  const [from, cwd] = [copyOf(source), emptyRepository()]
  git(from, 'config', 'uploadpack.allowFilter', 'true')
  await cli(['fetch-pack', '--filter=blob:none', from, MAIN], { cwd })
  t.deepEqual([/commit/.test(objectsOf(cwd)), /blob/.test(objectsOf(cwd))], [true, false])
})

test('a list on standard input may be saved any way', async (t) => {
  const input = `\ufeff# tips\r\n\r\n${MAIN}\r\n  ${id('topic').toUpperCase()}`
  for (const encoding of ['utf8', 'utf16le']) {
    const { stdout } = await cli(['fetch-pack', '--stdin', url], {
      cwd: emptyRepository(),
      input: Buffer.from(input, encoding),
    })
    t.ok(stdout.endsWith(`${id('topic')} ${id('topic')}\n${id('main')} ${MAIN}\n`))
  }
})

/** Acts as git's HTTP helper, with the real upload-pack as the server. */
async function carryRequests(program, args, cwd, version) {
  const env = { ...process.env, GIT_PROTOCOL: `version=${version}` }
  const serve = (flags, input?) =>
    gitBytes('.', ['upload-pack', '--stateless-rpc', ...flags, source], input, env)
  const child = spawn(
    program,
    [...args, 'fetch-pack', '--stateless-rpc', '--stdin', '--thin', url],
    { cwd, stdio: ['pipe', 'pipe', 'ignore'] },
  )
  child.stdin.write(script(`${MAIN}\n`, null, serve(['--advertise-refs'])))
  const request = []
  let [output, isOver] = [Buffer.alloc(0), false]
  for await (const chunk of child.stdout) {
    output = Buffer.concat([output, chunk])
    for (
      let size;
      !isOver &&
      (size = Math.max(4, parseInt(output.toString('latin1', 0, 4), 16))) <= output.length;
    ) {
      const packet = output.subarray(0, size)
      output = output.subarray(size)
      const isFlush = packet.toString() === '0000'
      if (isFlush && request.length === 0) isOver = true
      else request.push(version === 2 ? packet : packet.subarray(4))
      if (isFlush && !isOver)
        child.stdin.write(
          script(
            serve([], Buffer.concat(request.splice(0))),
            Buffer.from(version === 2 ? '0002' : ''),
          ),
        )
    }
  }
  return output.toString()
}

test('--stateless-rpc negotiates over standard input and output, as git does', async (t) => {
  const dir = emptyRepository()
  git(dir, 'fetch', source, 'topic:topic')
  addCommits(dir, 60, { branch: 'topic' })
  const theirs = await carryRequests('git', [], copyOf(dir), 0)
  for (const version of [0, 2]) {
    const cwd = copyOf(dir)
    t.equal(await carryRequests(process.execPath, [cliPath], cwd, version), theirs)
    t.equal(countReachable(cwd, id('main')), countReachable(source, 'main'))
  }
})

test('--stdout gives the pack itself, with no repository', async (t) => {
  const packOf = async (...args) =>
    (await cli(['fetch-pack', '--stdout', ...args], { cwd: scratch() })).bytes
  t.equal(objectsOf(indexWithGit(await packOf('--all', url))), objectsOf(source))
  t.equal(objectCount(await packOf(url, 'v1')), countReachable(source, 'v1'))
  t.equal(
    objectCount(await packOf('--depth', '1', url, 'main')),
    countReachable(source, '--no-walk', 'main'),
  )
})
