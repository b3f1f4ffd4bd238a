// The walks in revwalk/ need every object to be present. This one downloads objects as it finds
// them.
import { mkdtemp } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { toGitError } from '../../errors.js'
import { checkLimit, MiB } from '../../limits.js'
import { parseCommitSummary } from '../../object/commit.js'
import { IdTable } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import { parseTagSummary } from '../../object/tag.js'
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
import { Downloader } from './downloader.js'
import type { FileServer } from './file-server.js'

interface WalkSettings {
  objectFormat: ObjectFormat
  refs: readonly Ref[]
  maxRequests: number
  threads?: number
}

/** Downloads what a client lacks into a scratch repository, and yields it as one pack. */
export async function* downloadAsPack(
  link: Link,
  server: FileServer,
  packRequest: PackRequest,
  settings: WalkSettings,
): AsyncGenerator<Buffer> {
  const { signal, limits } = link.wire
  const dir = await withIoError(mkdtemp(join(tmpdir(), 'git-duplex-')))
  markTemporary(dir)
  let scratch: Repository | undefined
  try {
    const { objectFormat } = settings
    scratch = await initRepository(dir, { objectFormat, initialBranch: 'main', limits })
    const downloader = new Downloader(link, server, scratch, join(dir, 'objects'), settings.threads)
    const objects = await new Walk(link, scratch, downloader, packRequest, settings).run()
    // The downloads are over, so the idle timeout no longer applies.
    link.isLocalTurn = true
    yield* packObjects(scratch, { objects, signal, limits })
  } finally {
    await scratch?.close()
    removeTemporary(dir)
  }
}

/** Follows links from the wants, breadth first, and stops at the objects that the client has. */
class Walk {
  /** Every id seen so far. Those from number `#visited` on are the queue. */
  readonly #seen: IdTable
  #visited = 0
  readonly #needed: string[] = []
  /** Objects that the client has, though perhaps not all that they reach. */
  readonly #boundary: string[] = []
  #stopsAtBoundary = true
  readonly #report: (done: number) => void

  constructor(
    private readonly link: Link,
    private readonly scratch: Repository,
    private readonly downloader: Downloader,
    private readonly packRequest: PackRequest,
    private readonly settings: WalkSettings,
  ) {
    this.#seen = new IdTable(settings.objectFormat)
    this.#report = meter('receiving', undefined, () => this.#sendProgress('\r'))
  }

  /** Returns the ids that the client lacks. */
  async run(): Promise<string[]> {
    const { wants, includeTag, repository } = this.packRequest
    for (const id of wants) this.#seen.addHex(id)
    await this.#processQueue()
    for (const { hash, commit } of includeTag ? this.settings.refs : [])
      if (commit && this.#seen.findHex(commit) >= 0) this.#seen.addHex(hash)
    await this.#processQueue()

    if (repository && this.#boundary.length > 0) {
      // An interrupted `git fetch` can leave objects whose history is missing.
      const incomplete = await this.link.withoutTimeout(
        findDisconnected(repository, this.#boundary, this.link.wire),
      )
      this.#stopsAtBoundary = false
      await this.#processQueue([...incomplete.keys()])
    }
    this.#sendProgress(', done.\n')
    return this.#needed
  }

  async #processQueue(revisit: string[] = []): Promise<void> {
    const { wire, idle } = this.link
    const slicer = new TimeSlicer(wire.signal)
    const finished = new Condition(wire.signal)
    const downloads = new Set<Promise<void>>()
    const isQueued = (): boolean => revisit.length > 0 || this.#visited < this.#seen.size
    const fail = (error: unknown): void => wire.abort(toGitError(error, 'IO_ERROR'))
    try {
      for (;;) {
        await finished.until(() =>
          isQueued() ? downloads.size < this.settings.maxRequests : downloads.size === 0,
        )
        if (!isQueued()) return
        if (slicer.due) await slicer.yield().then(() => idle.touch())
        const id = revisit.pop() ?? this.#seen.hex(this.#visited++)
        if (await this.#clientHas(id)) continue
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
      // The scratch directory can be removed only after every download has stopped.
      fail(error)
      await Promise.all(downloads)
      throw error
    }
  }

  async #clientHas(id: string): Promise<boolean> {
    const { haves, repository } = this.packRequest
    // A client with no haves is assumed to have nothing, which saves a clone a lookup for each
    // object.
    if (haves.size === 0 || haves.has(id)) return haves.size > 0
    const info = await repository?.objects.info(id)
    if (!info || info.type === 'blob') return Boolean(info)
    if (this.#stopsAtBoundary) this.#boundary.push(id)
    return this.#stopsAtBoundary
  }

  /** Records a downloaded object, and queues the objects that it refers to. */
  async #visit(id: string): Promise<void> {
    const { objects, objectFormat } = this.scratch
    const seen = this.#seen
    const isBlob = (await objects.info(id))?.type === 'blob'
    const object = isBlob ? null : await objects.read(id)
    if (object?.type === 'tag') seen.addHex(parseTagSummary(object.data, objectFormat).object)
    if (object?.type === 'commit') {
      const { tree, parents } = parseCommitSummary(object.data, objectFormat)
      for (const linked of [...parents, tree]) seen.addHex(linked)
    }
    if (object?.type === 'tree') {
      const cursor = new TreeCursor(object.data, objectFormat)
      while (cursor.next()) if (cursor.type) seen.add(cursor.data, cursor.idAt)
    }
    checkLimit(this.link.wire.limits, 'packObjects', seen.size, 'objects in one fetch')
    this.#report(this.#needed.push(id))
  }

  #sendProgress(ending: string): void {
    const size = (this.downloader.bytes / MiB).toFixed(2)
    this.packRequest.progress(`Fetching objects: ${this.#needed.length}, ${size} MiB${ending}`)
  }
}
