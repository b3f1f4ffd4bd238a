// Blob stores as other processes see them, with their requests counted or made to fail.
import { openDfsRepository } from '../../dfs.js'
import { indexPack } from '../../lib/index-pack/index-pack.js'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { collect } from '../store/conformance.js'
import { emptyRepository, fsck, git, gitBytes } from './git.js'
import { incompressibleBytes } from './packs.js'

/**
 * The same blobs with none of this process's caches or queues, as a second process has them.
 * `around(request, send)` is called in place of each request, which is `{ method, key, range }`.
 */
export function asOtherProcess(store, around = (request, send) => send()) {
  const other = { location: store.location, requests: [], around }
  for (const method of ['get', 'put', 'swap', 'delete', 'list']) {
    const intercepted = async (key, ...rest) => {
      const request = { method, key, range: method === 'get' ? rest[0] : undefined }
      other.requests.push(request)
      const send = () => store[method](key, ...rest)
      return other.around(request, method === 'list' ? () => collect(send()) : send)
    }
    other[method] = intercepted
    if (method !== 'list') continue
    other.list = async function* (...args) {
      yield* await intercepted(...args)
    }
  }
  return other
}

export const isManifestWrite = ({ method, key }) => method === 'swap' && key.endsWith('manifest')

/** Runs `action` once, just before the first request that `matches`. */
export function beforeRequest(matches, action) {
  let isDone = false
  return async (request, send) => {
    if (!isDone && matches(request)) {
      isDone = true
      await action()
    }
    return send()
  }
}

export const manifestOf = async (store, name = 'r') =>
  JSON.parse((await store.get(`${name}/manifest`)).data)

export const filesOf = async (store, name = 'r') =>
  (await collect(store.list(`${name}/files/`)))
    .map(({ key }) => key.split('/').at(-1))
    .filter((file) => file !== 'clock')

/** Writes a commit whose one file holds `text`. */
export async function commitFile({ objects }, text, ...parents) {
  const write = (type, ...parts) =>
    objects.write({ type, data: Buffer.concat(parts.map((part) => Buffer.from(part))) })
  const tree = await write('tree', '100644 file\0', Buffer.from(await write('blob', text), 'hex'))
  const identity = 'Test <test@example.com> 1600000000 +0000'
  const links = parents.map((id) => `parent ${id}\n`).join('')
  return write(
    'commit',
    `tree ${tree}\n${links}author ${identity}\ncommitter ${identity}\n\n${text}\n`,
  )
}

/** Stores a commit and moves a branch to it, as a push does. Returns the status, with the id. */
export async function pushFile(repo, branch, text, ...parents) {
  const quarantine = await repo.quarantine()
  try {
    const id = await commitFile(quarantine, text, ...parents)
    const [status] = await quarantine.commit([{ name: `refs/heads/${branch}`, to: id }])
    return { ...status, id }
  } finally {
    await quarantine.close()
  }
}

/** Stores the objects and refs of a repository on disk, in one write. */
export async function importRepository(repo, dir) {
  const quarantine = await repo.quarantine()
  const indexer = indexPack(quarantine)
  indexer.end(gitBytes(dir, ['pack-objects', '--all', '--stdout', '--delta-base-offset'], ''))
  await indexer.result
  const lines = git(dir, 'for-each-ref', '--format=%(objectname) %(refname)').split('\n')
  await quarantine.commit(lines.map((line) => line.split(' ')).map(([to, name]) => ({ name, to })))
  await quarantine.close()
}

/** The refs that a new process finds, by name. Throws unless it can pack all that they reach. */
export async function verifiedRefs(store, { name = 'r', checkWithGit = false } = {}) {
  const repo = await openDfsRepository(asOtherProcess(store), name)
  const refs = await collect(repo.refs.list())
  const pack = Buffer.concat(
    await collect(packObjects(repo, { want: refs.map(({ hash }) => hash) })),
  )
  if (checkWithGit) {
    const dir = emptyRepository({ format: repo.objectFormat })
    gitBytes(dir, ['index-pack', '--stdin', '--strict'], pack)
    gitBytes(
      dir,
      ['update-ref', '--stdin'],
      refs.map(({ name, hash }) => `create ${name} ${hash}\n`).join(''),
    )
    fsck(dir)
  }
  return Object.fromEntries(refs.map(({ name, hash }) => [name.replace('refs/heads/', ''), hash]))
}

/** A repository of 30,000 objects in a pack of over 10 MiB. */
export function largeRepository() {
  const dir = emptyRepository()
  const random = incompressibleBytes(7500 * 1200)
  const script = Array.from({ length: 7500 }, (_, n) => [
    `commit refs/heads/main\ncommitter Test <test@example.com> ${1_600_000_000 + n} +0000\n`,
    `data 0\nM 100644 inline dir${n % 10}/file${n % 7}\ndata 1200\n`,
    random.subarray(n * 1200, (n + 1) * 1200),
  ])
  gitBytes(
    dir,
    ['fast-import', '--quiet'],
    Buffer.concat(script.flat().map((part) => Buffer.from(part))),
  )
  return dir
}
