// The `Repository` of `openRemote`: reads go to the fetcher and its cache, and writes to a push.
import { GitError } from '../../errors.js'
import { limitsOf } from '../../limits.js'
import { isId, type ObjectFormat } from '../../object/id.js'
import type { Command, Status } from '../../object/ref.js'
import { createConfig } from '../../store/config/config.js'
import type { LfsStore, LfsStoreOwner } from '../../store/lfs-store.js'
import type { ObjectStore, Quarantine, RefStore, Repository } from '../../store/repository.js'
import { checkArgument } from '../../util/check-options.js'
import { Readable } from '../../util/classes.js'
import { RemoteConnection } from './connection.js'
import { FetchedPacks } from './fetched-packs.js'
import { Fetcher } from './fetcher.js'
import { NewObjects } from './new-objects.js'
import type { OpenRemoteOptions } from './options.js'
import { pushObjects } from './push-objects.js'
import { RemoteRefs } from './remote-refs.js'

type ObjectReader = Pick<ObjectStore, 'has' | 'info' | 'read' | 'stream'>

function unsupported(what: string, advice = 'clone it first'): () => Promise<never> {
  const message = `a repository from openRemote cannot ${what}; ${advice}`
  return () => Promise.reject(new GitError('UNSUPPORTED', message))
}

const UNSUPPORTED_OBJECT_METHODS = {
  packs: unsupported('be packed or fetched into'),
  createPack: unsupported('store a pack', 'use push()'),
  idsWithPrefix: (prefix: string) =>
    unsupported(`look up '${prefix}' as a short id`, 'give a full id, or a ref that exists')(),
}

export async function remoteRepository(
  url: string | URL,
  options: OpenRemoteOptions,
): Promise<Repository> {
  const limits = limitsOf(options)
  const connection = new RemoteConnection(url, options)
  const refs = new RemoteRefs(connection, options)
  const server = await refs.open()
  const { objectFormat } = server
  const packs = new FetchedPacks(objectFormat, limits)
  const config = createConfig(() => [], unsupported('store settings', 'change them on the server'))
  const cache = {
    objectFormat,
    config,
    shallow: (): Promise<ReadonlySet<string>> => Promise.resolve(new Set()),
    objects: {
      has: (id) => Promise.resolve(packs.has(id)),
      info: (id) => packs.info(id),
      read: (id) => packs.read(id),
      createPack: () => Promise.resolve(packs.createPack()),
    },
  } as Repository
  const fetcher = new Fetcher({ connection, server, refs, packs, cache, options })
  const fetched = fetchingReader(packs, fetcher, objectFormat)

  async function update(
    written: NewObjects,
    commands: readonly Command[],
    atomic?: boolean,
  ): Promise<Status[]> {
    checkArgument('the commands', commands, 'list')
    connection.checkOpen()
    written.checkOpen()
    if (commands.length === 0) return []
    const resolved: Command[] = []
    for (const command of commands) resolved.push({ ...command, name: await pushedName(command) })
    try {
      const request = { commands: resolved, atomic, objectFormat, written }
      const statuses = await pushObjects(url, options, request)
      return statuses.map((status, at) => ({ ...status, name: commands[at].name }))
    } finally {
      await refs.expire()
    }
  }

  /** The server follows other symbolic refs itself. */
  async function pushedName({ name }: Command): Promise<string> {
    const target = name === 'HEAD' ? await refs.target(name) : name
    if (target !== null) return target
    return unsupported('tell which branch HEAD names', 'name the branch')()
  }

  /** By the text of `.lfsconfig`, so that calls share their connections and credentials. */
  const lfsStores = new Map<string, LfsStore>()
  async function lfsStore(read?: () => Promise<string>): Promise<LfsStore> {
    const text = (await read?.()) ?? ''
    const { remoteLfsStore } = await import('../lfs/transfer.js')
    connection.checkOpen()
    const remote = {
      ...options.lfsSettings,
      url: String(url),
      readLfsConfig: () => Promise.resolve(text),
    }
    const store = lfsStores.get(text) ?? remoteLfsStore(remote, 'download', options)
    lfsStores.set(text, store)
    return store
  }

  function viewWith(written: NewObjects): Repository & LfsStoreOwner {
    return {
      lfsStore,
      objectFormat,
      config,
      objects: withNewObjects(fetched, written),
      refs: refStore(refs, (commands, { atomic } = {}) => update(written, commands, atomic)),
      prefetch: (request, signal) =>
        fetcher.prefetch({ ...request, ids: request.ids.filter((id) => !written.has(id)) }, signal),
      shallow: () => Promise.resolve(new Set(fetcher.shallow.boundary)),
      quarantine: () => Promise.resolve(openQuarantine()),
      close: () => written.close(),
    }
  }

  function openQuarantine(): Quarantine {
    const view = viewWith(new NewObjects({ objectFormat, limits }, written))
    return {
      ...view,
      commit(commands = [], settings = {}) {
        if (commands.length > 0 && !settings.shallow?.length && !settings.unshallow?.length)
          return view.refs.update(commands, settings)
        return unsupported('store objects without a ref, or a shallow boundary')()
      },
    }
  }

  const written = new NewObjects({ objectFormat, limits })
  return {
    ...viewWith(written),
    async close() {
      for (const store of lfsStores.values()) store.close?.()
      await connection.close()
      await Promise.all([packs.close(), written.close()])
    },
  }
}

/** Reads from the cache, and first fetches an object that it lacks. */
function fetchingReader(packs: FetchedPacks, fetcher: Fetcher, format: ObjectFormat): ObjectReader {
  async function find<T>(given: string, read: (id: string) => T): Promise<T | null> {
    if (!isId(given, format)) return null
    const id = given.toLowerCase()
    if (!packs.has(id)) await fetcher.prefetch({ kind: 'objects', ids: [id] })
    return packs.has(id) ? read(id) : null
  }
  // Nothing is held until the stream is read, and by then the object may have left the cache.
  async function* chunks(id: string): AsyncGenerator<Buffer> {
    const found = await find(id, (hex) => packs.chunks(hex))
    if (!found) throw new GitError('MISSING_OBJECT', `${id} was pruned before it could be read`)
    yield* found
  }
  return {
    has: async (id) => (await find(id, () => true)) ?? false,
    info: async (id) => find(id, (hex) => packs.info(hex)),
    read: async (id) => find(id, (hex) => packs.read(hex)),
    stream: (id) => find(id, () => Readable.from(chunks(id), { objectMode: false })),
  }
}

function withNewObjects(fetched: ObjectReader, written: NewObjects): ObjectStore {
  const readerOf = (id: string): ObjectReader =>
    written.repo && isId(id) && written.has(id.toLowerCase()) ? written.repo.objects : fetched
  return {
    ...UNSUPPORTED_OBJECT_METHODS,
    has: (id) => readerOf(id).has(id),
    info: (id) => readerOf(id).info(id),
    read: (id) => readerOf(id).read(id),
    stream: (id) => readerOf(id).stream(id),
    write: (object) => written.write(object),
  }
}

function refStore(refs: RemoteRefs, update: RefStore['update']): RefStore {
  return {
    get: (name, signal) => refs.get(name, signal),
    target: (name) => refs.target(name),
    async *list(prefixes = ['refs/']) {
      checkArgument('the prefixes', prefixes, 'list')
      for (const ref of await refs.list([...prefixes])) {
        if (ref.name !== 'HEAD') yield { ...ref }
      }
    },
    update,
    link: unsupported('make a symbolic ref', 'do it on the server'),
    detachHead: unsupported('detach HEAD', 'do it on the server'),
    checkedOut: unsupported('tell which branches are checked out', 'look on the server'),
  }
}
