// A store that ignored conditions would lose pushes in silence, so a process tries them first.
import { GitError } from '../../errors.js'
import { ignore } from '../../stream/callbacks.js'
import type { BlobStore } from './blob-store.js'

/**
 * Makes a new blob by way of each condition, met and unmet. With `content` the blob stays and holds
 * that, so that the proof costs only three requests more than an upload that was due anyway.
 */
export async function tryConditions(
  store: BlobStore,
  key: string,
  content?: Buffer,
): Promise<void> {
  async function write(data: Buffer, version: string | null): Promise<string> {
    return (await store.swap(key, data, version)) ?? refuse('refuses a rightful write')
  }
  async function mustFail(version: string | null, fault: string): Promise<void> {
    if ((await store.swap(key, Buffer.from('wrong'), version)) !== null) refuse(fault)
  }
  function refuse(fault: string): never {
    const advice = 'use a store with conditional writes (If-Match and If-None-Match on PUT)'
    throw new GitError('UNSUPPORTED', `'${store.location}' ${fault}; ${advice}`)
  }

  let stays = false
  try {
    const first = await write(Buffer.from('first'), null)
    await mustFail(null, 'overwrites a blob that must not exist')
    await write(content ?? Buffer.from('second'), first)
    await mustFail(first, 'overwrites a blob that has changed')
    stays = content !== undefined
  } finally {
    if (!stays) await store.delete(key).catch(ignore)
  }
}
