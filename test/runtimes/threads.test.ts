// When worker threads start, and what happens when they cannot.
import { createServer } from 'node:http'
import { createReadStream } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import workers from 'node:worker_threads'
import test from 'tape'
import { clone, fetch, mirror, openRepository } from '../../index.js'
import { emptyRepository, git, refsOf, run } from '../support/git.js'
import { storePack } from '../support/indexing.js'
import { gitAsync, ourHttp } from '../support/our-servers.js'
import { blob, buildPack, delta, indexByGit, packFiles } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon, listen } from '../support/servers.js'
import { failureOf } from '../support/streams.js'
import { countedCommandPath, heavyRepository, jobsIn } from './support.js'

const source = heavyRepository()
const daemon = await gitDaemon()
const url = daemon.url(source)
const refspecs = ['refs/*:refs/*']

/** Runs `work` with each thread's script passed through `edit`. Gives how many threads it tried. */
async function withWorkers(work, edit = (script) => script) {
  const { Worker } = workers
  let tries = 0
  workers.Worker = class extends Worker {
    constructor(script, options) {
      tries++
      super(edit(script), options)
    }
  }
  syncBuiltinESMExports()
  try {
    await work()
    return tries
  } finally {
    workers.Worker = Worker
    syncBuiltinESMExports()
  }
}

/** Objects so large that a worker is started for them. */
const pack = buildPack([
  blob(Buffer.alloc(8_000_000)),
  ...Array.from({ length: 2 }, (_, n) => ({ base: 0, data: delta(8e6, [0, 8e6], String(n)) })),
])
const index = indexByGit(pack)

const failures = {
  'cannot be made': () => {
    throw new Error('no threads here')
  },
  'fails to load': () => 'require("no-such-module")',
  'cannot open the pack': (script) =>
    `require("node:worker_threads").workerData.file.ino++;${script}`,
  'exits without a word': () => '',
  'fails after it was sent jobs': () =>
    'require("node:worker_threads").parentPort.on("message", () => { throw new Error("late") })',
}
for (const [what, edit] of Object.entries(failures)) {
  test(`if a worker ${what}, the main thread indexes the pack`, async (t) => {
    const check = async () => t.ok((await storePack(pack)).index.equals(index))
    t.equal(await withWorkers(check, edit), 1, 'no other is tried')
  })
}

test('a worker that ends in the middle of its work is an error that says what to try', async (t) => {
  const dir = emptyRepository()
  const exitOnJob =
    'require("node:worker_threads").parentPort.on("message", () => process.exit(0));'
  await withWorkers(
    async () => {
      const { code, message } = await failureOf(storePack(pack, { dir }))
      t.equal(code, 'IO_ERROR')
      t.match(message, /'threads' to 0, or pack\.threads to 1/)
    },
    (script) => exitOnJob + script,
  )
  t.same(packFiles(dir), [])
})

async function dumbUrl() {
  git(source, 'update-server-info')
  const server = createServer((request, response) =>
    createReadStream(join(source, request.url.split('?')[0]))
      .on('error', () => response.writeHead(404).end())
      .pipe(response),
  )
  return `http://127.0.0.1:${await listen(server)}/`
}

const operations = {
  clone: async (dir, options) => (await clone(url, dir, options)).close(),
  'a dumb clone': async (dir, options) => (await clone(await dumbUrl(), dir, options)).close(),
  async fetch(dir, options) {
    const repo = await openRepository(emptyRepository({ dir }))
    await fetch(repo, url, { refspecs, ...options }).finally(() => repo.close())
  },
  mirror: (dir, options) =>
    mirror(url, daemon.url(emptyRepository({ dir })), { strict: true, ...options }),
  async receivePack(dir, options) {
    const server = await ourHttp({ receivePack: options })
    await gitAsync(source, 'push', server.url(emptyRepository({ dir })), ...refspecs)
  },
}
for (const [name, operation] of Object.entries(operations)) {
  test(`${name} starts no worker with threads: 0`, async (t) => {
    for (const threads of [0, 1]) {
      const dir = scratch()
      t.equal((await withWorkers(() => operation(dir, { threads }))) > 0, threads > 0)
      t.equal(refsOf(dir), refsOf(source))
    }
  })
}

test("a dumb clone and a dumb fetch follow the repository's pack.threads", async (t) => {
  const [from, config] = [await dumbUrl(), ['pack.threads=1']]
  t.equal(await withWorkers(async () => (await clone(from, scratch(), { config })).close()), 0)
  const repo = await openRepository(emptyRepository(), { config })
  t.equal(await withWorkers(() => fetch(repo, from, { refspecs }).finally(() => repo.close())), 0)
  t.equal(refsOf(repo.path), refsOf(source))
})

test("a server follows its repository's pack.threads", async (t) => {
  const [server, dir] = [await ourHttp(), emptyRepository()]
  git(dir, 'config', 'pack.threads', '1')
  t.equal(await withWorkers(() => gitAsync(source, 'push', server.url(dir), ...refspecs)), 0)
  t.equal(refsOf(dir), refsOf(source))
})

test('the commands start no worker with pack.threads=1', async (t) => {
  const command = (count, args) =>
    run(process.execPath, [countedCommandPath, '-c', `pack.threads=${count}`, ...args], {
      cwd: emptyRepository(),
    })
  const indexing = ['index-pack', '-o', 'a.idx', packFiles(source, '.pack')[0]]
  for (const args of [['clone', url, 'copy'], ['fetch', url, ...refspecs], indexing]) {
    const { status, stderr } = await command(1, args)
    t.same([status, jobsIn(stderr)], [0, 0], args[0])
  }
  t.ok(jobsIn((await command(1, [...indexing, '--threads=2'])).stderr) > 0, 'a flag outranks it')
  t.match((await command(-1, indexing)).stderr, /pack\.threads must be 0 or more/)
})
