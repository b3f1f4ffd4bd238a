import type { Ref } from '../../object/ref.js'
import type { PackObjectsOptions, PackStatistics } from '../../pack-objects/options.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import type { OnProgress } from '../../util/progress.js'
import type { UploadSession } from './options.js'

/** What to pack, once the request has passed every check. */
export interface PackRequest {
  want: readonly string[]
  have: ReadonlySet<string>
  shallow: readonly string[]
  deepen: PackObjectsOptions['deepen']
  filter: string | undefined
  patternFiles: readonly string[]
  thin: boolean
  ofsDelta: boolean
  /** Lists the tags that the client may see, if it requested `include-tag`. */
  listTags?: () => AsyncIterable<Ref>
  onSelected?: PackObjectsOptions['onSelected']
}

/** Is told of the progress of a pack that is being made. */
export interface PackObserver {
  /** Stops the work. */
  signal: AbortSignal
  /** Called if the pack has to wait in the queue. */
  onWait: () => void
  onProgress?: OnProgress
}

/** Receives a pack. */
export interface PackReceiver extends PackObserver {
  /** Resolves when the client is ready for more. */
  send: (data: Buffer) => Promise<void>
}

export type PackChunks = AsyncGenerator<Buffer, PackStatistics>

/** Yields a new pack, once the server's queue lets it start. */
export async function* makePack(
  { repo, options, walkOptions }: UploadSession,
  { listTags, ...request }: PackRequest,
  { signal, onWait, onProgress }: PackObserver,
): PackChunks {
  const pack = packObjects(repo, {
    ...options.pack,
    ...walkOptions,
    ...request,
    includeTag: listTags?.(),
    signal,
    onProgress,
  })
  yield* options.packQueue?.run(pack, signal, onWait) ?? pack
  return pack.statistics as PackStatistics
}

/** Sends the chunks that have not been read yet. */
export async function sendChunks(
  chunks: PackChunks,
  { send }: PackReceiver,
): Promise<PackStatistics> {
  let statistics: PackStatistics | undefined
  async function* all(): AsyncGenerator<Buffer> {
    statistics = yield* chunks
  }
  for await (const data of all()) await send(data)
  return statistics as PackStatistics
}
