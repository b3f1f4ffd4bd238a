import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { toGitError } from '../errors.js'
import { indexFile } from '../index-pack/add-pack.js'
import { indexerSettings, type IndexPackOptions } from '../index-pack/options.js'
import type { ObjectFormat } from '../object/id.js'
import { withTemporaryFolder } from '../store/temporary-files.js'
import type { Readable } from '../util/classes.js'

/**
 * Checks a pack that will not be stored locally, then passes its bytes to `use`. The pack is kept
 * in a temporary file, because resolving deltas needs random access. It must not be thin.
 */
export async function withCheckedPack(
  pack: Readable,
  format: ObjectFormat,
  options: IndexPackOptions,
  use: (bytes: NodeJS.ReadableStream) => Promise<void>,
): Promise<void> {
  const chunks = pack[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>
  const input = async (): Promise<Buffer | null> => (await chunks.next()).value ?? null
  await withTemporaryFolder(async (folder) => {
    const path = join(folder, 'pack')
    const file = await open(path, 'wx+')
    try {
      // `promisor` allows links to objects outside the pack, which only the receiver has.
      await indexFile({ file, path, input }, indexerSettings(format, options), {
        ...options,
        promisor: true,
      })
      await use(file.createReadStream({ start: 0 }))
    } finally {
      await file.close()
    }
  }).catch((error: unknown) => {
    throw toGitError(error, 'IO_ERROR', 'cannot check the pack in a temporary file')
  })
}
