import type { PackStatistics } from '../../../pack-objects/options.js'
import type { ObjectSelection } from '../../../revwalk/selection.js'
import { onAbort, unlessAborted } from '../../../util/abort.js'
import { ignore } from '../../../util/callbacks.js'
import { Condition } from '../../../util/condition.js'
import {
  makePack,
  type PackChunks,
  type PackObserver,
  type PackReceiver,
  type PackRequest,
  sendChunks,
} from '../make-pack.js'
import type { UploadSession } from '../options.js'
import { locateObjects, type ObjectLocations, TagDigest } from './key.js'
import { type CachedPack, maxCachedPackBytes, PackCopy } from './pack-copy.js'

/** A selection with this share of the main pack's objects has about the size of that pack. */
const WHOLE_PACK_SHARE = 0.95

/** How sharing ended. After `'too large'`, another attempt would end the same way. */
export type Outcome = CachedPack | 'too large' | 'failed'

/**
 * A pack that is being made for one request, while identical requests wait for it.
 *
 * It is written to a copy at full speed, and the first client reads from that copy, so its pace
 * delays nobody. The others get no byte before the copy is complete. So if the copy cannot be
 * completed they can still make their own packs, and the first client gets the rest directly.
 */
export class SharedPack {
  readonly copy = new PackCopy()
  /** The requests that still need the pack. The work stops when there is none. */
  readonly #observers = new Set<PackObserver>()
  readonly #controller = new AbortController()
  readonly #outcome: Promise<Outcome>
  #resolve: (outcome: Outcome) => void = ignore
  #isShared = true
  #isQueued = false
  #locations?: ObjectLocations

  /** `onEnd` is called once, when no further request may join. */
  constructor(private readonly onEnd: (outcome: Outcome) => void) {
    this.#outcome = new Promise((resolve) => (this.#resolve = resolve))
  }

  /** Waits for the copy to be complete. The caller must have retained it. */
  async join(observer: PackObserver): Promise<Outcome> {
    const leave = this.#observe(observer)
    if (this.#isQueued) observer.onWait()
    return unlessAborted(this.#outcome, observer.signal).finally(leave)
  }

  /**
   * Makes the pack from this session's repository, and sends it. If the client leaves while others
   * are waiting, this rejects only once the copy is complete, so that the repository stays open.
   */
  async makeAndSend(
    session: UploadSession,
    request: PackRequest,
    tags: string,
    receiver: PackReceiver,
  ): Promise<PackStatistics> {
    const { copy } = this
    const release = copy.retain()
    const leave = this.#observe(receiver)
    const chunks = this.#make(session, request, tags)
    const hasMore = new Condition()
    let isCopying = true
    const copying = this.#copyChunks(chunks, hasMore)
    const copied = copying.then(ignore, ignore).then(() => {
      isCopying = false
      hasMore.notify()
    })
    try {
      for (let offset = 0; ;) {
        const canRead = hasMore.until(() => offset < copy.length || !isCopying)
        await unlessAborted(canRead, receiver.signal)
        if (offset === copy.length) break
        const data = await copy.read(offset)
        offset += data.length
        await receiver.send(data)
      }
      const next = await copying
      if (next.done) return next.value
      release()
      await receiver.send(next.value)
      return await sendChunks(chunks, receiver)
    } finally {
      leave()
      await copied
      await chunks.return(undefined as never)
      release()
    }
  }

  #observe(observer: PackObserver): () => void {
    const leave = (): void => {
      removeAbortListener()
      this.#observers.delete(observer)
      if (this.#observers.size > 0) return
      this.#end('failed')
      this.#controller.abort(observer.signal.reason)
    }
    const removeAbortListener = onAbort(observer.signal, leave)
    this.#observers.add(observer)
    return leave
  }

  #make(session: UploadSession, request: PackRequest, tags: string): PackChunks {
    const { signal } = this.#controller
    const { listTags } = request
    const listed = new TagDigest()
    const onSelected = async (selection: ObjectSelection): Promise<void> => {
      // A tag may have changed since the key was computed.
      if (listed.finish() !== tags) this.#end('failed')
      else if (!isCertainlyTooLarge(selection))
        this.#locations = await locateObjects(selection, signal)
      if (!this.#locations) this.#end('too large')
    }
    return makePack(
      session,
      { ...request, listTags: listTags && (() => listed.watch(listTags())), onSelected },
      {
        signal,
        onWait: () => {
          this.#isQueued = true
          for (const { onWait } of this.#observers) onWait()
        },
        onProgress: (progress) => {
          this.#isQueued = false
          for (const { onProgress } of this.#observers) onProgress?.(progress)
        },
      },
    )
  }

  /** Returns the end of `chunks`, or else the first chunk that was not copied. */
  async #copyChunks(
    chunks: PackChunks,
    hasMore: Condition,
  ): Promise<IteratorResult<Buffer, PackStatistics>> {
    const { copy } = this
    try {
      let next = await chunks.next()
      while (!next.done && this.#isShared && (await copy.append(next.value))) {
        hasMore.notify()
        next = await chunks.next()
      }
      const locations = this.#locations
      this.#end(next.done && locations ? { copy, statistics: next.value, locations } : 'too large')
      return next
    } catch (error) {
      this.#end('failed')
      throw error
    }
  }

  #end(outcome: Outcome): void {
    if (!this.#isShared) return
    this.#isShared = false
    this.onEnd(outcome)
    this.#resolve(outcome)
  }
}

/** Spares the cache a full clone of a large repository, which is cheap to make again. */
function isCertainlyTooLarge({ table, toSend }: ObjectSelection): boolean {
  const isWhole = toSend.length >= table.mainCount * WHOLE_PACK_SHARE
  return isWhole && (table.main?.trailerOffset ?? 0) > maxCachedPackBytes()
}
