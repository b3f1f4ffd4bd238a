import { abortError, type GitError, toGitError } from '../errors.js'
import type { PackLinks } from '../pack/links.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import { Writable } from '../util/classes.js'
import { watchSources } from '../util/pipes.js'
import { byteReader } from '../util/reader.js'
import type { GitWritable } from '../util/types.js'
import { indexerSettings, type IndexPackOptions } from './options.js'

export interface IndexPackResult {
  /** The stored pack's trailer, which names it. Null if there was no object to store. */
  checksum: string | null
  /** Objects that arrived. */
  objects: number
  /** Bytes that arrived. */
  bytes: number
  /** @internal Present with the `links` or `strict` option, if a pack was stored. */
  links?: PackLinks
}

export interface IndexPackStream extends GitWritable {
  /** Settles once the pack is stored, or has been removed. Reading it counts as handling `'error'`. */
  readonly result: Promise<IndexPackResult>
}

/** Stores and indexes the pack that is written to it. It moves no ref. */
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
      // By 'error' or 'close', the temporary file and the threads are gone.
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
      const { checksum, objects = 0, bytes = 0, links } = pack ?? {}
      return checksum && objects > 0
        ? { checksum, objects, bytes, ...(links && { links }) }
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
