// Sends one batch. Its pack is written to a file first, because only then is its size known.
import { createReadStream } from 'node:fs'
import { open } from 'node:fs/promises'
import { toGitError } from '../../errors.js'
import type { ObjectFormat } from '../../object/id.js'
import type { Command, Ref } from '../../object/ref.js'
import type { PackObjectsOptions } from '../../pack-objects/options.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import type { Advertisement } from '../../protocol/advertisement.js'
import type { PushStatus } from '../../protocol/report-status.js'
import type { Repository } from '../../store/repository.js'
import { withPushRetry } from '../../transport/http/push-retry.js'
import type { Writable } from '../../util/classes.js'
import { meter, type Progress } from '../../util/progress.js'
import {
  acceptedDeltas,
  awaitReportWithAdvice,
  startPush,
  throwIfUnpackFailed,
} from '../push-session.js'
import type { RemoteOptions } from '../run-client.js'

/** What all the batches of a push share. */
export interface BatchSettings {
  repo: Repository
  url: string | URL
  options: RemoteOptions
  /** What the remote advertised before the first batch. */
  remote: { refs: readonly Ref[]; server: Advertisement }
  batchBytes: number
  request: {
    objectFormat: ObjectFormat
    shallow: Iterable<string>
    atomic?: boolean
    pushOptions?: readonly string[]
  }
  pack: PackObjectsOptions
}

/** Commands that fit in one request with their pack. It is valid until the next is prepared. */
export interface Batch {
  commands: readonly Command[]
  /** The size of the pack. Zero if the remote has all the objects. */
  bytes: number
  objects: number
}

/** Room for the capabilities, the flushes and an empty pack. */
const FIXED_BYTES = 512
/** Room for a pkt-line's length and separators, and for two SHA-256 ids. */
const LINE_BYTES = 136

export const lineBytes = (text: string): number => LINE_BYTES + Buffer.byteLength(text)

export class BatchSender {
  /** The ids that the remote has, with all that they reach. */
  readonly have: Set<string>
  /** The bytes of a request that are left for the commands and the pack. */
  readonly room: number

  constructor(
    private readonly settings: BatchSettings,
    private readonly packPath: string,
  ) {
    const { remote, request, batchBytes } = settings
    const lines = [...request.shallow, ...(request.pushOptions ?? [])]
    this.have = new Set([...remote.refs.map(({ hash }) => hash), ...remote.server.haves])
    this.room = lines.reduce((left, text) => left - lineBytes(text), batchBytes - FIXED_BYTES)
  }

  /** The commands' new ids that the remote lacks. */
  wantsOf(commands: readonly Command[]): string[] {
    return [...new Set(commands.flatMap(({ to }) => (to === null || this.have.has(to) ? [] : to)))]
  }

  /** The bytes of a request that the commands leave for the pack. */
  roomAfter(commands: readonly Command[]): number {
    return commands.reduce((left, { name }) => left - lineBytes(name), this.room)
  }

  /** Writes the pack that the commands need. Returns undefined as soon as it does not fit. */
  async prepare(commands: readonly Command[]): Promise<Batch | undefined> {
    const room = this.roomAfter(commands)
    const want = this.wantsOf(commands)
    if (room < 0) return undefined
    if (want.length === 0) return { commands, bytes: 0, objects: 0 }

    const { repo, remote, options, pack: packOptions } = this.settings
    const { thin, ofsDelta } = acceptedDeltas(remote.server)
    const pack = packObjects(repo, {
      ...packOptions,
      want,
      have: this.have,
      shallow: remote.server.shallow,
      thin: thin && packOptions.thin !== false,
      ofsDelta,
      signal: options.signal,
      limits: options.limits,
      // Writing is reported while the pack is sent.
      onProgress: (step: Progress) => step.phase !== 'writing' && options.onProgress?.(step),
    })
    const bytes = await writeUpTo(room, pack, this.packPath)
    return bytes > room ? undefined : { commands, bytes, objects: pack.statistics?.objects ?? 0 }
  }

  /** Pushes the batch. Throws if the remote cannot store its pack. */
  async send(batch: Batch): Promise<PushStatus[]> {
    const { url, options, request } = this.settings
    const { commands } = batch
    const { statuses, unpackError } = await withPushRetry(async (tries) => {
      const session = await startPush(url, { ...options, tries }, request)
      const { client } = session
      for (const command of commands) client.commands.write(command)
      client.commands.end()
      if (batch.bytes > 0) this.#pipePack(batch, client.pack, client)
      else client.pack.end()
      return awaitReportWithAdvice(session)
    })
    throwIfUnpackFailed(statuses.flatMap((status) => (status.ok ? [] : { ...status, unpackError })))

    const stored = new Set(
      statuses.flatMap(({ name, ok, rewritten }) => (ok && !rewritten ? name : [])),
    )
    for (const { name, to } of commands) if (to !== null && stored.has(name)) this.have.add(to)
    return statuses
  }

  #pipePack({ bytes, objects }: Batch, into: Writable, client: Writable): void {
    const report = meter('writing', objects, this.settings.options.onProgress)
    const file = createReadStream(this.packPath)
    client.once('close', () => file.destroy())
    file.pipe(into)
    let sent = 0
    file.on('data', ({ length }) => {
      sent += length
      try {
        // The file is not parsed again, so the count of objects is in proportion to the bytes.
        report(Math.floor((objects * sent) / bytes), sent)
      } catch (error) {
        client.destroy(error as Error)
      }
    })
  }
}

/** Writes a pack to a file, and returns its size. It stops at the first size above `limit`. */
async function writeUpTo(
  limit: number,
  pack: AsyncIterable<Buffer>,
  path: string,
): Promise<number> {
  let bytes = 0
  try {
    const file = await open(path, 'w')
    try {
      for await (const chunk of pack) {
        bytes += chunk.length
        if (bytes > limit) break
        await file.writeFile(chunk)
      }
    } finally {
      await file.close()
    }
  } catch (error) {
    throw toGitError(error, 'IO_ERROR', 'cannot write a batch to a temporary file')
  }
  return bytes
}
