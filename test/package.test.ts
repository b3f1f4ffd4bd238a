// The package as a user gets it. npm takes the dependencies from its cache where it can.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import * as dfs from '../dfs.js'
import * as library from '../index.js'
import { version } from '../lib/version.js'
import { git, run, sampleRepository } from './support/git.js'
import { projectRoot, requires, scratch, userEnvironment } from './support/sandbox.js'

const source = sampleRepository()
const manifest = JSON.parse(readFileSync(join(projectRoot, 'package.json')))
const entries = Object.keys(manifest.exports)
  .filter((path) => !path.endsWith('.json'))
  .map((path) => `git-duplex${path.slice(1)}`)

/** With `declaration`, a user can export a function's result only if we export its type. */
function exportedResults(entry, module) {
  const names = Object.keys(module).filter((name) => /^[a-z]/.test(name) && module[name].call)
  return `import * as m from '${entry}'
    declare function resultOf<R>(call: (...args: never[]) => R): Awaited<R>
    export const results = { ${names.map((name) => `${name}: resultOf(m.${name})`).join(', ')} }`
}

async function npm(cwd, ...args) {
  const env = Object.fromEntries(
    Object.entries(userEnvironment).map(([name, value]) => [
      name,
      /^npm_(?!config_(registry|cache|userconfig))/.test(name) ? undefined : value,
    ]),
  )
  const { status, stdout, stderr } = await run(
    'npm',
    ['--prefer-offline', '--no-audit', '--no-fund', ...args],
    { cwd, env },
  )
  if (status !== 0) throw new Error(stderr)
  return { stdout: stdout.trim(), stderr }
}

/** The working files, as a repository of their own. */
function snapshot() {
  const dir = scratch()
  for (const name of [
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    '.gitignore',
    'index.ts',
    'dfs.ts',
    'entries',
    'lib',
    'scripts',
  ])
    cpSync(join(projectRoot, name), join(dir, name), { recursive: true })
  git(dir, 'init')
  git(dir, 'add', '.')
  git(dir, 'commit', '-m', 'Snapshot')
  return dir
}

/** Items and errors have their types, and the streams are still Node's. */
const typedStreams = `import { createWriteStream } from 'node:fs'
  import type { Duplex, Readable, Transform, Writable } from 'node:stream'
  import { pipeline } from 'node:stream/promises'
  import { advertisement, commands, connect, fetchPack, GitError, negotiator, pktLine } from 'git-duplex'

  const client = fetchPack()
  for await (const ref of client.refs) {
    ref.name.trim()
    // @ts-expect-error
    ref.nmae
  }
  // @ts-expect-error
  client.refs.on('data', (ref) => ref.nmae)
  // @ts-expect-error
  ;(await advertisement().refs.toArray())[0].nmae
  // @ts-expect-error
  commands().status.once('data', (status) => status.okay)
  // @ts-expect-error
  pktLine.decode().on('data', (packet) => packet.type === 'pkt-lime')
  // @ts-expect-error
  client.on('error', (error) => error.code === 'TIMED_OUT')
  negotiator().on('error', (error) => error satisfies GitError).pack.on('data', (data) => data.readUInt8())
  client.progress.setEncoding('utf8').on('data', (text) => text.trim())
  client.on('close', () => {}).on('pipe', (source) => source.pause()).refs.on('end', () => {})

  const node: [Duplex, Readable, Writable, Transform] = [client, client.refs, commands().pack, pktLine.encode()]
  client.pipe(connect('x')).pipe(client).pack.pipe(createWriteStream('x'))
  await pipeline(node[0], pktLine.decode(), advertisement(), negotiator(), pktLine.encode(), node[0])`

/** Each handler's callbacks get its own kind of request. */
const typedHandlers = `import { createServer, type IncomingMessage } from 'node:http'
  import { type HttpAccess, httpHandler, webHandler } from 'git-duplex'

  const isLocal = ({ request }: HttpAccess) => request.socket.remoteAddress === '127.0.0.1'
  createServer(httpHandler({ open: () => null, authorize: isLocal }))
  httpHandler({ open: (_, { request }) => void (request satisfies IncomingMessage) })
  // @ts-expect-error
  webHandler({ open: () => null, authorize: isLocal })
  const hasCookie = ({ request }: HttpAccess<Request>) => request.headers.has('cookie')
  webHandler({
    open: (_, { request }) => void (request satisfies Request),
    authorize: hasCookie,
    uploadPack: ({ request }) => ({ allowFilter: request.headers.has('cookie') }),
    // @ts-expect-error
    log: ({ access }) => access.request.socket,
  }) satisfies (request: Request) => Promise<Response>`

async function checkInstall(t, specifier) {
  const cwd = scratch()
  writeFileSync(join(cwd, 'package.json'), '{}')
  const { stderr } = await npm(cwd, 'install', specifier)
  t.doesNotMatch(stderr, /^npm warn (?!skipping integrity check for git)/im, 'npm warns of nothing')
  const count = `lsRemote(${JSON.stringify(source)}).then((refs) => console.log(refs.length))`
  const programs = {
    'a.mts': `import { lsRemote } from 'git-duplex'\n${entries.map((entry, index) => `import * as m${index} from '${entry}'\nvoid m${index}`).join('\n')}\n${count}`,
    'b.cts': `import duplex = require('git-duplex')\nconst { lsRemote } = duplex\n${entries.map((entry) => `require('${entry}')`).join('\n')}\n${count}`,
    'c.mts': exportedResults('git-duplex', library),
    'typed.mts': typedStreams,
    'handlers.mts': typedHandlers,
    'd.mts': exportedResults('git-duplex/dfs', dfs),
  }
  for (const [name, text] of Object.entries(programs)) writeFileSync(join(cwd, name), text)
  const tsc = await run(
    join(projectRoot, 'node_modules/.bin/tsc'),
    ['--strict', '--declaration', '--module', 'nodenext', ...Object.keys(programs)],
    { cwd },
  )
  t.equal(tsc.stdout, '', 'the types check')
  for (const name of ['a.mjs', 'b.cjs'])
    t.equal((await run(process.execPath, [name], { cwd })).stdout, '5\n', name)
  const env = { PATH: `${join(cwd, 'node_modules/.bin')}:${process.env.PATH}` }
  t.equal(
    (await run('git', ['duplex', 'ls-remote', source], { env })).stdout.trim(),
    git('.', 'ls-remote', source),
  )
}

test("the agent string has the package's version", async (t) => t.equal(version, manifest.version))

test('there is no script that npm 11 would warn of at an install', async (t) => {
  const hooks = ['preinstall', 'install', 'postinstall', 'prepare']
  t.same(
    hooks.filter((name) => name in manifest.scripts),
    [],
  )
})

// Installing needs a package registry, which a plain `npm test` must not.
if (
  requires('GIT_DUPLEX_TEST_INSTALL=1, to install the package', process.env.GIT_DUPLEX_TEST_INSTALL)
) {
  test('installed from npm pack, the library and the command run', async (t) => {
    const dir = snapshot()
    symlinkSync(join(projectRoot, 'node_modules'), join(dir, 'node_modules'))
    await checkInstall(t, join(dir, (await npm(dir, 'pack', '--silent')).stdout.split('\n').at(-1)))
  })

  test('installed from a git URL, the library and the command run', (t) =>
    checkInstall(t, `git+file://${snapshot()}`))
}
