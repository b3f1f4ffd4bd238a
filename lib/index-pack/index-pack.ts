import { abortError, type GitError, toGitError } from '../errors.js'
import type { PackLinks } from '../pack/indexer/link-table.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import { Writable } from '../util/classes.js'
import { watchSources } from '../util/pipes.js'
import { byteReader } from '../util/reader.js'
import type { GitWritable } from '../util/types.js'
import { indexerSettings, type IndexPackOptions } from './options.js'

/** Describes the pack that {@link indexPack} stored. */
export interface IndexPackResult {
  /** The stored pack's trailer, which names it. Null if there was no object to store. */
  checksum: string | null
  /** The number of objects received, without any bases appended to a thin pack. */
  objects: number
  /** The number of bytes received. */
  bytes: number
  /** @internal Present with the `links` or `strict` option, if a pack was stored. */
  links?: PackLinks
  /** @internal Present with `links`: the ids in the pack that the repository had before. */
  alreadyStored?: readonly string[]
  /** @internal Present with `strict` and `isPartOfSet`: the checks that need other packs. */
  finishChecks?: (signal?: AbortSignal) => Promise<void>
}

/** The writable stream that {@link indexPack} returns. */
export interface IndexPackStream extends GitWritable {
  /**
   * Resolves once the pack is stored. On a failure, rejects after the temporary file is removed.
   * Reading this property counts as handling the stream's `'error'` event.
   */
  readonly result: Promise<IndexPackResult>
}

/**
 * Stores a pack in a repository and writes its index, as `git index-pack --stdin --fix-thin` does.
 * A thin pack is completed with bases from the repository. No ref is changed.
 *
 * @returns A writable stream for the pack's bytes. Its `result` resolves once the pack is stored.
 * @throws `INVALID_ARGUMENT` for a bad repository or option. Later failures reject `result` and
 * destroy the stream: `CORRUPT_PACK`, `UNSUPPORTED` (the pack's version), `INVALID_OBJECT`,
 * `MISSING_OBJECT` (with `strict`), `REJECTED` or `CALLBACK_FAILED` (with a `strict` function),
 * `CORRUPT_REPOSITORY`, `LIMIT_EXCEEDED`, `IO_ERROR` or `ABORTED`.
 * @example
 * ```ts
 * const indexer = createReadStream('main.pack').pipe(indexPack(repo, { strict: true }))
 * const { checksum, objects } = await indexer.result
 * ```
 */
export function indexPack(repo: Repository, options: IndexPackOptions = {}): IndexPackStream {
  checkRepository(repo)
  const settings = indexerSettings(repo.objectFormat, options)
  const controller = new AbortController()
  const input = byteReader(controller.signal)
  let isStored = false

  const stream = new Writable({
    write: input.enqueue,
    final(callback) {
      input.discard()
      result.then(() => callback(), ignore)
    },
    destroy(error, callback) {
      const reason = toGitError(error ?? 'the pack indexer was destroyed', 'ABORTED')
      controller.abort(reason)
      // Emit 'error' and 'close' only after the temporary file is removed and the threads have
      // ended.
      void result.catch(ignore).then(() => callback(error))
    },
  })
  const fail = (error: GitError): void => {
    if (!isStored) stream.destroy(error)
  }
  const removeAbortListener = onAbort(options.signal, (signal) => fail(abortError(signal)))
  watchSources(stream, fail)

  async function store(): Promise<IndexPackResult> {
    try {
      // Programs that never store a pack need not load the indexer.
      const { addPack } = await import('./add-pack.js')
      const pack = await addPack(repo, () => input.read(), settings, {
        ...options,
        signal: controller.signal,
      })
      isStored = true
      input.discard()
      const { checksum, objects = 0, bytes = 0, links, alreadyStored, finishChecks } = pack ?? {}
      return checksum && objects > 0
        ? { checksum, objects, bytes, ...(links && { links, alreadyStored, finishChecks }) }
        : { checksum: null, objects, bytes }
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', 'cannot store the pack')
    } finally {
      removeAbortListener()
    }
  }
  const result = store()
  result.catch(fail)

  return Object.defineProperty(stream as IndexPackStream, 'result', {
    get() {
      stream.off('error', ignore).on('error', ignore)
      return result
    },
  })
}
