import { mkdtemp } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { toGitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { parseCommit } from '../../object/commit.js'
import { IdTable } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import { parseTag } from '../../object/tag.js'
import { TreeCursor } from '../../object/tree.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import type { Link } from '../../protocol/link.js'
import { findDisconnected } from '../../revwalk/connectivity.js'
import { initRepository } from '../../store/disk/init.js'
import { withIoError } from '../../store/files.js'
import type { Repository } from '../../store/repository.js'
import { markTemporary, removeTemporary } from '../../store/temporary-files.js'
import { Condition } from '../../util/condition.js'
import { meter } from '../../util/progress.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { PackRequest } from '../emulate-upload-pack.js'
import { withoutTimeout } from '../without-timeout.js'
import { Downloader } from './downloader.js'
import type { FileServer } from './file-server.js'

interface Settings {
  objectFormat: ObjectFormat
  refs: readonly Ref[]
  maxRequests: number
  threads?: number
}

/** Downloads what a client lacks into a scratch repository, and gives it as one pack. */
export async function* downloadAsPack(
  link: Link,
  server: FileServer,
  order: PackRequest,
  settings: Settings,
): AsyncGenerator<Buffer> {
  const { signal, limits } = link.wire
  const dir = await withIoError(mkdtemp(join(tmpdir(), 'git-duplex-')))
  markTemporary(dir)
  let scratch: Repository | undefined
  try {
    const { objectFormat } = settings
    scratch = await initRepository(dir, { objectFormat, initialBranch: 'main', limits })
    const downloader = new Downloader(link, server, scratch, join(dir, 'objects'), settings.threads)
    const objects = await new Walk(link, scratch, downloader, order, settings).run()
    // Nothing more is asked of the server.
    link.isLocalTurn = true
    yield* packObjects(scratch, { objects, signal, limits })
  } finally {
    await scratch?.close()
    removeTemporary(dir)
  }
}

/** Follows links from the wants, breadth first, as far as the objects that the client holds. */
class Walk {
  /** Every id met so far. Those from number `#visited` on are the queue. */
  readonly #met: IdTable
  #visited = 0
  readonly #needed: string[] = []
  /** Objects that the client has, though perhaps not all that they reach. */
  readonly #edge: string[] = []
  #trustsEdge = true
  readonly #report: (done: number) => void

  constructor(
    private readonly link: Link,
    private readonly scratch: Repository,
    private readonly downloader: Downloader,
    private readonly order: PackRequest,
    private readonly settings: Settings,
  ) {
    this.#met = new IdTable(settings.objectFormat)
    this.#report = meter('receiving', undefined, () => this.#show('\r'))
  }

  /** Gives the ids that the client lacks. */
  async run(): Promise<string[]> {
    const { wants, includeTag, repository } = this.order
    for (const id of wants) this.#met.addHex(id)
    await this.#drain()
    for (const { hash, commit } of includeTag ? this.settings.refs : [])
      if (commit && this.#met.findHex(commit) >= 0) this.#met.addHex(hash)
    await this.#drain()

    if (repository && this.#edge.length > 0) {
      // An interrupted fetch of git's leaves objects whose history is missing.
      const broken = await withoutTimeout(
        this.link,
        findDisconnected(repository, this.#edge, this.link.wire),
      )
      this.#trustsEdge = false
      await this.#drain([...broken.keys()])
    }
    this.#show(', done.\n')
    return this.#needed
  }

  async #drain(again: string[] = []): Promise<void> {
    const { wire, idle } = this.link
    const slicer = new TimeSlicer(wire.signal)
    const finished = new Condition(wire.signal)
    const downloads = new Set<Promise<void>>()
    const isQueued = (): boolean => again.length > 0 || this.#visited < this.#met.size
    const fail = (error: unknown): void => wire.abort(toGitError(error, 'IO_ERROR'))
    try {
      for (;;) {
        await finished.until(() =>
          isQueued() ? downloads.size < this.settings.maxRequests : downloads.size === 0,
        )
        if (!isQueued()) return
        if (slicer.due) await slicer.yield().then(() => idle.touch())
        const id = again.pop() ?? this.#met.hex(this.#visited++)
        if (await this.#isHeld(id)) continue
        if (this.downloader.isPacked(id)) {
          await this.#visit(id)
          continue
        }
        const download: Promise<void> = this.downloader
          .fetch(id)
          .then(() => this.#visit(id))
          .catch(fail)
          .then(() => {
            downloads.delete(download)
            finished.notify()
          })
        downloads.add(download)
      }
    } catch (error) {
      // The scratch folder can go only once nothing writes to it.
      fail(error)
      await Promise.all(downloads)
      throw error
    }
  }

  async #isHeld(id: string): Promise<boolean> {
    const { haves, repository } = this.order
    // A client with no haves is taken at its word, which spares a clone a lookup for each object.
    if (haves.size === 0 || haves.has(id)) return haves.size > 0
    const info = await repository?.objects.info(id)
    if (!info || info.type === 'blob') return Boolean(info)
    if (this.#trustsEdge) this.#edge.push(id)
    return this.#trustsEdge
  }

  /** Notes an object that has arrived, and queues those that it names. */
  async #visit(id: string): Promise<void> {
    const { objects, objectFormat } = this.scratch
    const met = this.#met
    const isBlob = (await objects.info(id))?.type === 'blob'
    const object = isBlob ? null : await objects.read(id)
    if (object?.type === 'tag') met.addHex(parseTag(object.data, objectFormat).object)
    if (object?.type === 'commit') {
      const { tree, parents } = parseCommit(object.data, objectFormat)
      for (const link of [...parents, tree]) met.addHex(link)
    }
    if (object?.type === 'tree') {
      const cursor = new TreeCursor(object.data, objectFormat)
      while (cursor.next()) if (cursor.type) met.add(cursor.data, cursor.idAt)
    }
    checkLimit(this.link.wire.limits, 'packObjects', met.size, 'objects in one fetch')
    this.#report(this.#needed.push(id))
  }

  #show(ending: string): void {
    const size = (this.downloader.bytes / 2 ** 20).toFixed(2)
    this.order.report(`Fetching objects: ${this.#needed.length}, ${size} MiB${ending}`)
  }
}
