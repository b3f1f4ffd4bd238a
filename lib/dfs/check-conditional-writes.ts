// A store that ignored conditions would lose pushes silently, so a process tests them first.
import { randomBytes } from 'node:crypto'
import { GitError } from '../errors.js'
import { ignore } from '../util/callbacks.js'
import type { BlobRequestOptions, BlobStore } from './blob-store.js'

/** How often a step, or the whole check, is tried when the store gives no definite answer. */
const MAX_TRIES = 3

/** A new blob that is due to be uploaded anyway. */
export interface NewBlob {
  key: string
  content: Buffer
}

/**
 * Throws `UNSUPPORTED` unless the store honours both conditions. Given a `blob`, it stores that and
 * tests the conditions on its key, at three more requests. Scratch keys start with `prefix`.
 */
export async function checkConditionalWrites(
  store: BlobStore,
  prefix: string,
  blob: NewBlob | undefined,
  options: BlobRequestOptions,
): Promise<void> {
  async function checkOnScratchKey(): Promise<void> {
    const key = `${prefix}0-${randomBytes(12).toString('hex')}.probe`
    try {
      await checkOn(store, { key, content: Buffer.from('second') }, options)
    } finally {
      await store.delete(key, options).catch(ignore)
    }
  }

  if (!blob) return withRetries(checkOnScratchKey)
  try {
    await checkOn(store, blob, options).catch(async (error: unknown) => {
      if (isFinal(error)) throw error
      // A write that failed may still arrive, so the check starts again on another key. Such a
      // write cannot replace the content: both of its conditions are unmet by then.
      await withRetries(checkOnScratchKey)
      await store.put(blob.key, [blob.content], options)
    })
  } catch (error) {
    await store.delete(blob.key, options).catch(ignore)
    throw error
  }
}

/** Writes a new blob under each condition, met and unmet. Only a definite answer passes a step. */
async function checkOn(
  store: BlobStore,
  { key, content }: NewBlob,
  options: BlobRequestOptions,
): Promise<void> {
  async function mustSucceed(data: Buffer, version: string | null): Promise<string> {
    return (await store.swap(key, data, version, options)) ?? refuse('refuses a rightful write')
  }
  async function mustFail(version: string | null, problem: string): Promise<void> {
    const stored = await withRetries(() => store.swap(key, Buffer.from('wrong'), version, options))
    if (stored !== null) refuse(problem)
  }
  function refuse(problem: string): never {
    const advice = 'use a store with conditional writes (If-Match and If-None-Match on PUT)'
    throw new GitError('UNSUPPORTED', `'${store.location}' ${problem}; ${advice}`)
  }

  const first = await mustSucceed(Buffer.from('first'), null)
  await mustFail(null, 'overwrites a blob that must not exist')
  await mustSucceed(content, first)
  await mustFail(first, 'overwrites a blob that has changed')
}

async function withRetries<T>(work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work()
    } catch (error) {
      if (isFinal(error) || tries === MAX_TRIES) throw error
    }
  }
}

function isFinal(error: unknown): boolean {
  return error instanceof GitError && (error.code === 'UNSUPPORTED' || error.code === 'ABORTED')
}
