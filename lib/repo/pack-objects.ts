import { abortError, GitError, toGitError } from '../errors.js'
import type { ObjectTable } from '../graph/object-table.js'
import type { Selection } from '../graph/selection.js'
import { searchDeltas } from '../pack/delta-search.js'
import type { ObjectSource } from '../pack/outgoing.js'
import { type PackContent, writePack } from '../pack/writer.js'
import type { Repository } from '../store/repository.js'
import { Readable } from '../stream/classes.js'
import { ignore, onAbort } from '../stream/link.js'
import { meter, PROGRESS_INTERVAL_MS } from '../stream/meter.js'
import { Pacer } from '../stream/pacer.js'
import type { PackObjectsOptions, PackStatistics } from './pack-options.js'
import { planPack } from './pack-plan.js'
import { selectForPack } from './pack-selection.js'

export interface PackObjects extends Readable {
  /** Set before the stream ends. */
  statistics?: PackStatistics
}

/** A pack of what the wants reach and the haves do not. Work begins at the first read. */
export function packObjects(repo: Repository, options: PackObjectsOptions): PackObjects {
  const controller = new AbortController()
  const fail = (error: unknown): void => void stream.destroy(toGitError(error, 'IO_ERROR'))
  const chunks = produce(repo, { ...options, signal: controller.signal }, fail)
  const forgetSignal = onAbort(options.signal, (signal) => fail(abortError(signal)))
  const stream: PackObjects = new Readable({
    read() {
      chunks
        .next()
        .then(({ done, value }) => {
          if (done) stream.statistics = value
          stream.push(done ? null : value)
        })
        .catch(fail)
    },
    destroy(error, callback) {
      forgetSignal()
      if (!stream.statistics) {
        controller.abort()
        chunks.throw(abortError(controller.signal)).catch(ignore)
      }
      callback(error)
    },
  })
  return stream
}

async function* produce(
  repo: Repository,
  options: PackObjectsOptions,
  fail: (error: unknown) => void,
): AsyncGenerator<Buffer, PackStatistics> {
  checkOptions(options)
  const { window = 10, depth, ofsDelta = true, reuseDeltas = true, onProgress } = options
  const selection = await count(repo, options, fail)
  const total = selection.ours.objects.length
  meter('counting', total, onProgress)(total)

  const pacer = new Pacer(options.signal)
  const source = sourceOf(selection.table)
  const plan = await planPack(selection, {
    // A partial clone may lack what its haves reach.
    thin: options.thin === true && options.filter === undefined,
    mayCopyWhole: ofsDelta && reuseDeltas && depth === undefined,
    copyDepth: reuseDeltas ? (depth ?? Infinity) : 0,
    pacer,
  })
  if (window > 0 && depth !== 0) {
    const search = { window, depth: depth ?? 50, retry: !reuseDeltas, pacer, onProgress }
    await searchDeltas(plan.candidates, source, search)
  }

  const report = meter('writing', total, onProgress)
  let bytes = 0
  let last: Buffer = Buffer.alloc(0)
  for await (last of writePack(plan, source, {
    format: repo.objectFormat,
    ofsDelta,
    pacer,
    report: (done) => report(Math.min(done, total - 1), bytes),
  })) {
    bytes += last.length
    yield last
  }
  report(total, bytes)
  return { checksum: last.toString('hex'), bytes, ...tally(selection, plan) }
}

function checkOptions({ want, have, objects, filter, window, depth }: PackObjectsOptions): void {
  if (objects ? (want ?? have ?? filter) !== undefined : !want) {
    const advice = 'give either `want`, with any `have` and `filter`, or `objects` alone'
    throw new GitError('INVALID_ARGUMENT', `packObjects cannot tell what to pack: ${advice}`)
  }
  for (const [name, value = 0] of Object.entries({ window, depth })) {
    if (!Number.isInteger(value) || value < 0) {
      throw new GitError('INVALID_ARGUMENT', `${name} must be a whole number, not ${value}`)
    }
  }
}

/** Selects the objects, and meanwhile reports how many there are so far. */
async function count(
  repo: Repository,
  options: PackObjectsOptions,
  fail: (error: unknown) => void,
): Promise<Selection> {
  const report = meter('counting', undefined, options.onProgress)
  let timer: NodeJS.Timeout | undefined
  try {
    return await selectForPack(repo, options, ({ ours }) => {
      if (!options.onProgress) return
      timer = setInterval(() => {
        try {
          report(ours.objects.length)
        } catch (error) {
          fail(error)
        }
      }, PROGRESS_INTERVAL_MS)
    })
  } finally {
    clearInterval(timer)
  }
}

function sourceOf(table: ObjectTable): ObjectSource {
  return {
    id: (object) => table.id(object),
    async read(object) {
      const found = await table.read(object)
      if (!found) throw table.missing(object)
      return found.data
    },
    async stream(object) {
      const place = table.place(object)
      if (place) return place.pack.stream(place.pack.index.offset(place.position))
      const content = await table.repo.objects.stream(table.id(object))
      if (!content) throw table.missing(object)
      return content
    },
  }
}

function tally(
  selection: Selection,
  { whole, entries }: PackContent,
): Omit<PackStatistics, 'checksum' | 'bytes'> {
  const { objects } = selection.ours
  const [commits, trees, blobs, tags] = selection.countTypes()
  const counts = { packReused: whole?.index.count ?? 0, deltas: 0, reused: 0, reusedDeltas: 0 }
  for (const { base, isCopy } of entries) {
    if (base) counts.deltas++
    if (isCopy) counts.reused++
    if (base && isCopy) counts.reusedDeltas++
  }
  return { objects: objects.length, commits, trees, blobs, tags, ...counts }
}
