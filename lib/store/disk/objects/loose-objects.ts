// See gitformat-loose(5), "Loose objects".
import { closeSync, createReadStream, fstatSync, openSync, readFileSync, readSync } from 'node:fs'
import { constants, createInflate } from 'node:zlib'
import { GitError, systemCode, toGitError } from '../../../errors.js'
import { checkLimit } from '../../../limits.js'
import { objectHeader } from '../../../object/hash.js'
import { type GitObject, isId, isObjectType, type ObjectType } from '../../../object/id.js'
import type { PackIndex } from '../../../pack/idx.js'
import { MAX_SYNC_INFLATE } from '../../../pack/expansion-limits.js'
import { DEFLATED_START_BYTES, inflateInto, inflateStart } from '../../../pack/inflate.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { compressionInConfig } from '../../config/settings.js'
import { ifPresent, listFolder, statOf } from '../../files.js'
import type { HashedObject } from '../../new-object.js'
import type { UnpackedObjects } from '../../object-reader.js'
import type { DiskContext } from '../context.js'
import { READ_ONLY } from '../file-writer.js'

/** No valid header is longer. */
const MAX_HEADER_LENGTH = 32
/** Holds the start of the file that was opened last. Most files fit whole. */
const head = Buffer.allocUnsafeSlow(16 * 1024)
/** For more ids than this, listing the 256 fan-out folders is cheaper than a `stat` for each. */
const MAX_SINGLE_LOOKUPS = 256

/** An open file and its parsed header. */
interface OpenObjectFile {
  path: string
  descriptor: number
  type: ObjectType
  size: number
  headerLength: number
  /** The number of its bytes in `head`, until another file is opened. */
  headLength: number
}

export const loosePath = (dir: string, id: string): string =>
  `${dir}/${id.slice(0, 2)}/${id.slice(2)}`

/** The loose objects of several object folders. */
export class LooseObjects implements UnpackedObjects {
  /** The repository's own folder, if the last lookup found its object there. */
  #likelyDir: string | undefined

  constructor(
    private readonly disk: DiskContext,
    private readonly dirs: () => readonly string[],
  ) {}

  has(id: string): true | null {
    return this.dirs().some((dir) => statOf(loosePath(dir, id))) || null
  }

  info(id: string): { type: ObjectType; size: number } | null {
    return closeWithInfo(this.#open(id))
  }

  async read(id: string): Promise<GitObject | null> {
    const file = this.#open(id)
    if (!file) return null
    const { type, size, headerLength, headLength, descriptor } = file
    let data
    try {
      checkLimit(this.disk.limits, 'bufferedObjectBytes', size, `bytes in ${id}, to hold whole`)
      const isInHead = headLength < head.length
      if (Math.max(size, isInHead ? 0 : fstatSync(descriptor).size) > MAX_SYNC_INFLATE) {
        data = Buffer.allocUnsafe(size)
      } else {
        const deflated = isInHead ? head.subarray(0, headLength) : readFileSync(descriptor)
        const length = headerLength + size
        const whole = Buffer.allocUnsafe(length + 1)
        if (inflateInto(deflated, 0, length, whole) < 0) throw corruptObject(file.path)
        closeSync(descriptor)
        return { type, data: whole.subarray(headerLength, length) }
      }
    } catch (error) {
      closeSync(descriptor)
      throw corruptObject(file.path, error)
    }
    let filled = 0
    for await (const chunk of inflateContent(file)) filled += chunk.copy(data, filled)
    return { type, data }
  }

  /** The file stays open until the chunks have been iterated. */
  chunks(id: string): AsyncIterable<Buffer> | null {
    const file = this.#open(id)
    return file && inflateContent(file)
  }

  /** The ids in `index` that are loose. */
  async idsIn(index: PackIndex): Promise<string[]> {
    const slicer = new TimeSlicer()
    const ids = []
    if (index.count <= MAX_SINGLE_LOOKUPS) {
      return Array.from({ length: index.count }, (_, at) => index.hex(at)).filter((id) =>
        this.has(id),
      )
    }
    for (const dir of this.dirs()) {
      for (const folder of listFolder(dir).filter((name) => name.length === 2)) {
        const found = listFolder(`${dir}/${folder}`).map((rest) => folder + rest)
        ids.push(...found.filter((id) => index.findHex(id) >= 0))
        if (slicer.due) await slicer.yield()
      }
    }
    return ids
  }

  idsWithPrefix(prefix: string): string[] {
    const folder = prefix.slice(0, 2)
    return this.dirs()
      .flatMap((dir) => listFolder(`${dir}/${folder}`).map((rest) => folder + rest))
      .filter((id) => id.startsWith(prefix) && isId(id, this.disk.objectFormat))
  }

  byFolder(): LooseObjects[] {
    return this.dirs().map((dir) => new LooseObjects(this.disk, () => [dir]))
  }

  async write(path: string, object: HashedObject): Promise<void> {
    const prefix = objectHeader(object.type, object.size)
    const level = compressionInConfig(this.disk.config, 'core.looseCompression')
    const deflated = object.deflate({ prefix, level: level ?? constants.Z_BEST_SPEED })
    await this.disk.files.write(path, deflated, 'tmp_obj_', READ_ONLY)
  }

  #open(id: string): OpenObjectFile | null {
    // Listing the folders costs a `stat` of the alternates file.
    const likely = this.#likelyDir && open(loosePath(this.#likelyDir, id), true)
    if (likely) return likely
    this.#likelyDir = undefined
    for (const [index, dir] of this.dirs().entries()) {
      const file = open(loosePath(dir, id))
      if (file && index === 0) this.#likelyDir = dir
      if (file) return file
    }
    return null
  }
}

/** Returns the type and size of the loose object at `path`, which may be outside any repository. */
export function looseInfo(path: string): { type: ObjectType; size: number } | null {
  return closeWithInfo(open(path))
}

/** Yields the content of the loose object at `path`, which may be outside any repository. */
export async function* looseChunks(path: string): AsyncIterable<Buffer> {
  const file = open(path)
  if (file) yield* inflateContent(file)
}

/** A `stat` is much cheaper than the exception for a missing file, but wasted on one that exists. */
function open(path: string, isLikely = false): OpenObjectFile | null {
  if (!isLikely && !statOf(path)) return null
  const descriptor = ifPresent(path, (name) => openSync(name, 'r'))
  if (descriptor === null) return null
  try {
    const headLength = readSync(descriptor, head, 0, head.length, 0)
    const start = Buffer.allocUnsafe(MAX_HEADER_LENGTH)
    const length = inflateStart(head.subarray(0, Math.min(headLength, DEFLATED_START_BYTES)), start)
    const header = /^([a-z]+) (0|[1-9]\d{0,14})\0/.exec(start.toString('latin1', 0, length))
    if (!header || !isObjectType(header[1])) throw corruptObject(path)
    const size = Number(header[2])
    return { path, descriptor, type: header[1], size, headerLength: header[0].length, headLength }
  } catch (error) {
    closeSync(descriptor)
    throw corruptObject(path, error)
  }
}

function closeWithInfo(file: OpenObjectFile | null): { type: ObjectType; size: number } | null {
  if (file) closeSync(file.descriptor)
  return file && { type: file.type, size: file.size }
}

async function* inflateContent({
  path,
  descriptor,
  size,
  headerLength,
}: OpenObjectFile): AsyncIterable<Buffer> {
  const inflate = createInflate({ chunkSize: 256 * 1024 })
  const input = createReadStream('', { fd: descriptor, start: 0 })
  input.on('error', (error) => inflate.destroy(error)).pipe(inflate)
  let position = -headerLength
  try {
    for await (const chunk of inflate as AsyncIterable<Buffer>) {
      const content = chunk.subarray(Math.max(0, -position))
      position += chunk.length
      if (position > size) break
      yield content
    }
    if (position !== size) throw corruptObject(path)
  } catch (error) {
    throw corruptObject(path, error)
  } finally {
    input.destroy()
  }
}

function corruptObject(path: string, cause?: unknown): GitError {
  const isOtherError = cause instanceof GitError && cause.code !== 'CORRUPT_PACK'
  if (isOtherError || /^E[A-Z]+$/.test(systemCode(cause) ?? '')) {
    return toGitError(cause, 'IO_ERROR')
  }
  const advice = "remove it and fetch it again; 'git fsck' says what else is hurt"
  return new GitError('CORRUPT_REPOSITORY', `the object '${path}' is damaged: ${advice}`, { cause })
}
