// A ref costs about 500 bytes on its way through a plan and a transaction. So a clone of very many
// refs writes most of them to a file as they arrive, and merges that into `packed-refs` at the end.
import { appendFileSync } from 'node:fs'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { type LimitOptions, limitsOf } from '../../limits.js'
import { isRefName, type Ref } from '../../object/ref.js'
import { fileSource } from '../../pack/read/byte-source.js'
import type { DiskRepository } from '../../store/disk/context.js'
import { replacePackedRefs } from '../../store/disk/refs/packed-refs.js'
import { withIoError } from '../../store/files.js'
import { ClaimedNames } from '../../store/refs/conflicts.js'
import { peelObject } from '../../store/refs/resolve.js'
import { batchesOf, mergeLayers } from '../../store/refs/sorted-batches.js'
import { type Batches, isPerWorkTree } from '../../store/refs/storage.js'
import { compareText, decodeText, encodePath, encodeText } from '../../util/text.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { BULK_REFS_FILE } from './directory.js'
import type { CloneSelection } from './plan.js'

/** This many refs take the usual way first, so most clones have none in bulk. */
const MIN_REFS = 2000
const CHUNK_LENGTH = 16 * 1024
/** A name of this many characters is within every limit on bytes. */
const MAX_NAME_LENGTH = 1000

/** The refs of a clone into a new folder that are copied as they are, and arrive in order. */
export class BulkRefs {
  /** The ids that the refs point to. */
  readonly ids = new Set<string>()
  readonly #path: string
  readonly #maxLength: number
  /** The size of each chunk of whole lines in the file. */
  readonly #chunks: number[] = []
  #text = ''
  #lastName = ''
  #offered = 0

  constructor(
    dir: string,
    private readonly options: CloneSelection & LimitOptions & { signal?: AbortSignal },
  ) {
    this.#path = resolve(dir, BULK_REFS_FILE)
    // A name has fewer parts than characters.
    this.#maxLength = Math.min(limitsOf(options).refDepth, MAX_NAME_LENGTH)
  }

  /** Returns false if the ref must be planned and stored in the usual way. */
  readonly take = ({ name, hash }: Ref): boolean => {
    if (++this.#offered <= MIN_REFS || !this.#isCopiedAsItIs(name)) return false
    if (compareText(this.#lastName, name) >= 0) return false
    if (this.#text.length >= CHUNK_LENGTH) this.#writeChunk()
    this.#lastName = name
    this.ids.add(hash)
    this.#text += `${hash} ${name}\n`
    return true
  }

  /** Adds the refs to those that are stored. Throws `REJECTED` if two names conflict. */
  async store(repo: DiskRepository): Promise<void> {
    if (this.ids.size === 0) return
    this.#writeChunk()
    const peeled = await this.#peelTags(repo)
    const file = await withIoError(open(encodePath(this.#path)))
    // No two lines compare as equal, so that a repeated name is kept, and refused.
    const lines = mergeLayers(
      [storedLines(repo, peeled), this.#read(file)],
      (a, b) => compareText(nameIn(a), nameIn(b)) || -1,
    )
    await replacePackedRefs(repo.disk.context, checked(lines), peeled).finally(() => file.close())
    await withIoError(unlink(encodePath(this.#path)))
  }

  /** Branches are left out: they must be commits, and HEAD is chosen among them. */
  #isCopiedAsItIs(name: string): boolean {
    const { mirror, tags = true, branch } = this.options
    const isSelected = mirror
      ? !name.startsWith('refs/heads/') && !isPerWorkTree(name)
      : tags && name.startsWith('refs/tags/')
    const isChosen = branch !== undefined && name === `refs/tags/${branch}`
    return isSelected && !isChosen && name.length <= this.#maxLength && isRefName(name)
  }

  #writeChunk(): void {
    const chunk = encodeText(this.#text)
    appendFileSync(encodePath(this.#path), chunk)
    this.#chunks.push(chunk.length)
    this.#text = ''
  }

  /** The peeled id of each of `ids` that is a tag. */
  async #peelTags({ disk, objects }: DiskRepository): Promise<Map<string, string>> {
    const context = { ...disk.context, objects }
    const slicer = new TimeSlicer(this.options.signal)
    const peeled = new Map<string, string>()
    for (const id of this.ids) {
      const object = await peelObject(context, id)
      if (!object) throw new GitError('MISSING_OBJECT', `the remote did not send ${id}`)
      if (object.value.peeled) peeled.set(id, object.value.peeled)
      if (slicer.due) await slicer.yield()
    }
    return peeled
  }

  async *#read(file: FileHandle): AsyncGenerator<string[]> {
    let offset = 0
    for (const size of this.#chunks) {
      const chunk = await fileSource(file, this.#path, Infinity).read(offset, size)
      offset += size
      yield decodeText(chunk, 0, size - 1).split('\n')
    }
  }
}

const nameIn = (line: string): string => line.slice(line.indexOf(' ') + 1)

/** Yields a line for each ref that belongs in `packed-refs`, and adds the tags to `peeled`. */
async function* storedLines(
  repo: DiskRepository,
  peeled: Map<string, string>,
): AsyncGenerator<string[]> {
  for await (const batch of batchesOf(repo.refs.list())) {
    for (const { hash, commit } of batch) if (commit) peeled.set(hash, commit)
    yield batch.flatMap(({ hash, name }) => (isPerWorkTree(name) ? [] : `${hash} ${name}`))
  }
}

async function* checked(batches: Batches<string>): AsyncGenerator<readonly string[]> {
  const claimed = new ClaimedNames()
  let previous = ''
  for await (const lines of batches) {
    for (const name of lines.map(nameIn)) {
      const conflict = name === previous ? name : claimed.conflictWith(name)
      if (conflict) throw new GitError('REJECTED', `cannot store ${name}: '${conflict}' exists`)
      claimed.add(name)
      previous = name
    }
    yield lines
  }
}
