// Copies of a repository in every kind of storage.
import { randomUUID } from 'node:crypto'
import { initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { openRemote, packObjects } from '../../index.js'
import { asOtherProcess, importRepository } from '../support/blob-stores.js'
import { emptyRepository, git, gitBytes, refsOf } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { newBucket, requiresS3 } from '../support/s3.js'
import { gitDaemon } from '../support/servers.js'
import { copyOf } from '../support/side-by-side.js'
import { bytesOf } from './support.js'

const daemon = await gitDaemon()
const stores = { memory: memoryStore() }
if (requiresS3()) stores.s3 = (await newBucket()).store

/**
 * Copies of a repository: on disk, in each blob store, on a remote, and in two quarantines.
 * `reopen()` opens a copy as another process would. `forGit()` returns a folder with its refs and
 * all they reach.
 */
export async function everyBackend(t, source) {
  const backends = []
  const copy = copyOf(source)
  const disk = await openForTest(t, copy)
  backends.push({
    name: 'disk',
    repo: disk,
    reopen: () => openForTest(t, copy),
    forGit: () => copy,
  })
  for (const [name, store] of Object.entries(stores)) {
    const key = randomUUID()
    const repo = await initDfsRepository(store, key, { objectFormat: disk.objectFormat })
    t.teardown(() => repo.close())
    if (refsOf(source) !== '') await importRepository(repo, source)
    await repo.refs.link('HEAD', 'refs/heads/main')
    const reopen = () => openDfsRepository(asOtherProcess(store), key)
    backends.push({ name, repo, reopen, forGit: async () => exportRepository(await reopen()) })
  }
  const served = copyOf(source)
  async function openServed() {
    const settings = ['uploadpack.allowFilter', 'uploadpack.allowAnySHA1InWant']
    for (const key of settings) git(served, 'config', key, 'true')
    const repo = await openRemote(daemon.url(served))
    t.teardown(() => repo.close())
    return repo
  }
  backends.push({
    name: 'remote',
    repo: await openServed(),
    reopen: openServed,
    forGit: () => served,
  })
  for (const backend of backends.slice(0, 2)) {
    const repo = await backend.repo.quarantine()
    t.teardown(() => repo.close())
    backends.push({ ...backend, name: `${backend.name} quarantine`, repo })
  }
  return backends
}

async function exportRepository(repo) {
  const dir = emptyRepository({ format: repo.objectFormat })
  const refs = []
  for await (const ref of repo.refs.list()) refs.push(ref)
  const pack = await bytesOf(packObjects(repo, { want: refs.map(({ hash }) => hash) }))
  gitBytes(dir, ['index-pack', '--stdin'], pack)
  const updates = refs.map(({ name, hash }) => `create ${name} ${hash}\n`)
  gitBytes(dir, ['update-ref', '--stdin'], updates.join(''))
  return dir
}
