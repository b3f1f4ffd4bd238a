import { LRUCache } from 'lru-cache'
import { PackReader } from '../../../pack/read/reader.js'
import type { MaybePromise } from '../../../util/maybe-promise.js'
import { Mutex } from '../../../util/mutex.js'
import { FileStamp, listFolder, readFileIfPresent, statOf } from '../../files.js'
import type { StoredPack } from '../../repository.js'
import type { DiskContext } from '../context.js'
import { SharedFile } from '../shared-file.js'
import { readPackIndex } from './pack-index.js'

/** Too short for any `git gc` to start and end in, yet it spares a run of lookups its system calls. */
const LAG_MS = 1

interface Loaded {
  key: string
  file: SharedFile
  pack: Promise<StoredPack | null>
}

interface Held extends Omit<Loaded, 'pack'> {
  pack: StoredPack
  modified: number
}

/** Shared, so that a server that opens a repository for each request reads each index once. */
const recent = new LRUCache<string, Loaded>({ max: 4096, maxSize: 128 * 2 ** 20 })

/** Closes a deleted pack once nobody can read from it any more. */
const afterLastReader = new FinalizationRegistry<() => void>((release) => release())

/** The packs in some object folders, kept up with what git adds and deletes. */
export class PackList {
  #packs: readonly StoredPack[] = []
  #held = new Map<string, Held>()
  /** The files of deleted packs, which a slow reader may still be using. */
  readonly #retired = new Set<{ file: SharedFile }>()
  #seen: { dirs: readonly string[]; stamps: FileStamp[] } | undefined
  #checkedAt = -Infinity
  readonly #mutex = new Mutex()

  constructor(
    private readonly disk: DiskContext,
    private readonly dirs: () => readonly string[],
  ) {}

  current(mayLag = false): MaybePromise<readonly StoredPack[]> {
    const now = performance.now()
    if (mayLag && this.#seen && now - this.#checkedAt < LAG_MS) return this.#packs
    if (!this.#isCurrent()) return this.#mutex.run(() => this.#scan())
    this.#checkedAt = now
    return this.#packs
  }

  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const open = [...this.#held.values(), ...this.#retired]
      for (const held of this.#held.values()) if (!statOf(held.file.name)) forget(held)
      this.#held = new Map()
      this.#retired.clear()
      this.#seen = undefined
      await Promise.all(open.map(({ file }) => file.release()))
    })
  }

  #isCurrent(): boolean {
    return this.#seen?.dirs === this.dirs() && this.#seen.stamps.every((stamp) => stamp.isCurrent)
  }

  async #scan(): Promise<readonly StoredPack[]> {
    if (this.#isCurrent()) return this.#packs
    const dirs = this.dirs()
    const stamps = dirs.map((dir) => new FileStamp(`${dir}/pack`))
    const listed = new Map(dirs.flatMap((dir) => packsIn(`${dir}/pack`)))
    for (const [path, held] of this.#held) {
      if (listed.get(path) !== held.pack.promisor) this.#retire(path, held)
    }
    let lostOne = false
    for (const [path, promisor] of listed) {
      const held = this.#held.get(path) ?? (await this.#hold(path, promisor))
      if (held) this.#held.set(path, held)
      else lostOne = true
    }
    // What replaced a pack that vanished may have come after the listing.
    const hasMore = (dir: string): boolean =>
      packsIn(`${dir}/pack`).some(([path]) => !listed.has(path))
    if (lostOne && dirs.some(hasMore)) return this.#scan()

    // New objects are asked for most.
    const packs = [...this.#held.values()]
      .sort((a, b) => b.modified - a.modified)
      .map(({ pack }) => pack)
    const old = this.#packs
    if (packs.length !== old.length || packs.some((pack, at) => pack !== old[at]))
      this.#packs = packs
    this.#seen = { dirs, stamps }
    return this.#packs
  }

  async #hold(path: string, promisor: boolean): Promise<Held | null> {
    const [stats, indexStats] = [statOf(`${path}.pack`), statOf(`${path}.idx`)]
    if (!stats || !indexStats) return null
    const { objectFormat, limits } = this.disk
    // Not the pack's own times, which change whenever one of its objects is written again.
    const identity = [stats.ino, stats.size, indexStats.ctimeMs, promisor, objectFormat]
    const key = [path, ...identity, limits.deltaDepth, limits.bufferedObjectBytes].join('\0')
    let loaded = recent.get(key)
    if (!loaded) {
      const file = new SharedFile(`${path}.pack`, stats.size)
      loaded = { key, file, pack: loadPack(this.disk, file, path, promisor) }
      recent.set(key, loaded, { size: Math.min(indexStats.size + 1, recent.maxSize) })
    }
    const pack = await loaded.pack.catch((error: unknown) => {
      recent.delete(key)
      throw error
    })
    if (pack && (await loaded.file.acquire())) return { ...loaded, pack, modified: stats.mtimeMs }
    recent.delete(key)
    return null
  }

  #retire(path: string, held: Held): void {
    this.#held.delete(path)
    forget(held)
    afterLastReader.register(held.pack.reader.file, releaseLater(this.#retired, held.file))
  }
}

/** Stands apart so that the function that it gives cannot keep a reader alive. */
function releaseLater(retired: Set<{ file: SharedFile }>, file: SharedFile): () => void {
  const entry = { file }
  retired.add(entry)
  return () => {
    if (retired.delete(entry)) void file.release()
  }
}

function forget({ key, pack }: Held): void {
  recent.delete(key)
  pack.reader.release()
}

/** Each whole pack's path, less its extension, and whether it is a promisor's. */
function packsIn(folder: string): [string, boolean][] {
  const names = new Set(listFolder(folder))
  return [...names]
    .filter((name) => name.endsWith('.idx') && !name.startsWith('.tmp-'))
    .map((name) => name.slice(0, -'.idx'.length))
    .filter((base) => names.has(`${base}.pack`))
    .map((base) => [`${folder}/${base}`, names.has(`${base}.promisor`)])
}

async function loadPack(
  disk: DiskContext,
  file: SharedFile,
  path: string,
  promisor: boolean,
): Promise<StoredPack | null> {
  const index = await readPackIndex(disk, path)
  if (!index) return null
  const reader = new PackReader(file, index, { limits: disk.limits })
  if (!(await file.acquire())) return null
  await reader.verify().finally(() => file.release())
  return { reader, promisor, bitmap: () => readFileIfPresent(`${path}.bitmap`) }
}
