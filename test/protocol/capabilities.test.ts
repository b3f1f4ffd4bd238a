import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { fetchPack, sendPack } from '../../index.js'
import { importRepository } from '../support/blob-stores.js'
import { addCommits, emptyRepository } from '../support/git.js'
import { ourHttp } from '../support/our-servers.js'
import { runToEnd } from '../support/streams.js'

const page = readFileSync(join(import.meta.dirname, '../../../docs/capabilities.md'), 'utf8')
const rows = [...page.matchAll(/^\| `(\S+)` +\| ([^|]+?) +\| \S+ +\| (\S+)/gm)]
const listed = (...supports) =>
  rows
    .filter(([, , , server]) => supports.includes(server))
    .flatMap(([, name, places]) => places.split(', ').map((place) => `${place}: ${name}`))
    .sort()

/** A command's features are rows of their own. Any other value is left out. */
function namesOf(capability) {
  const [name, value] = capability.split('=')
  const features = /^(ls-refs|fetch)$/.test(name) ? (value?.split(' ') ?? []) : []
  return [name, ...features.map((feature) => `${name}=${feature}`)]
}

async function advertised(dir, options, serverOptions?) {
  const { url } = await ourHttp({ uploadPack: options, receivePack: options, ...serverOptions })
  const clients = {
    fetch: fetchPack({ version: 0 }),
    push: sendPack({ commands: [] }),
    v2: fetchPack(),
  }
  await Promise.all(Object.values(clients).map((client) => runToEnd(client, url(dir))))
  return Object.entries(clients)
    .flatMap(([place, { server }]) =>
      server.capabilities.flatMap(namesOf).map((name) => `${place}: ${name}`),
    )
    .sort()
}

test('the table of capabilities is what the servers advertise', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 1)
  t.deepEqual(await advertised(dir, {}), listed('yes'), 'by default')
  const everything = {
    sessionId: 'id',
    allowFilter: true,
    allowWants: 'any',
    allowRefInWant: true,
    allowPushOptions: true,
    packfileUris: true,
  }
  // Only a blob store with URLs can offer `packfile-uris`.
  const store = { ...memoryStore(), url: (key) => `http://127.0.0.1/${key}` }
  await importRepository(await initDfsRepository(store, 'r', { initialBranch: 'main' }), dir)
  const offered = await advertised(dir, everything, { open: () => openDfsRepository(store, 'r') })
  t.deepEqual(offered, listed('yes', 'opt-in'), 'with every option')
})

test('a service that we lack is forbidden, as the specification demands', async (t) => {
  const { url } = await ourHttp()
  const response = await fetch(`${url(emptyRepository())}/info/refs?service=git-upload-archive`, {
    headers: { connection: 'close' },
  })
  t.deepEqual([response.status, /git-upload-pack/.test(await response.text())], [403, true])
})
