// LFS objects in git-lfs's own layout. See "Intercepting Git" in git-lfs's docs/spec.md.
import { createReadStream, readFileSync } from 'node:fs'
import { dirname, isAbsolute, join } from 'node:path'
import { GitError, throwIfAborted, toGitError } from '../../errors.js'
import { KiB } from '../../limits.js'
import { FileWriter, randomSuffix } from '../../store/disk/file-writer.js'
import { ifPresent, statOf } from '../../store/files.js'
import type { LfsObject, LfsStore, LfsStoreOwner } from '../../store/lfs-store.js'
import type { Config, Repository } from '../../store/repository.js'
import { dispose, markDisposable } from '../../util/disposable-chunks.js'
import { encodePath } from '../../util/text.js'
import { LARGE_OBJECT_BYTES } from './messages.js'

const SMALL_BYTES = 64 * KiB
const CHUNK_BYTES = 256 * KiB

/** Returns the store in which a repository keeps its own LFS objects. */
export async function lfsStoreOf(
  repo: Repository & Partial<LfsStoreOwner>,
  readLfsConfig?: () => Promise<string>,
): Promise<LfsStore> {
  if (repo.lfsStore) return repo.lfsStore(readLfsConfig)
  const dir = repo.commonDir ?? repo.path
  if (dir !== undefined) return diskLfsStore(dir, repo.config)
  throw new GitError('UNSUPPORTED', 'LFS objects need a repository on disk or in a blob store')
}

export function diskLfsStore(gitDir: string, config: Config): LfsStore {
  const storage = config.get('lfs.storage') ?? ''
  const root = isAbsolute(storage) ? storage : join(gitDir, storage || 'lfs')
  const files = new FileWriter(config, gitDir)
  const pathOf = ({ oid }: LfsObject): string =>
    join(root, 'objects', oid.slice(0, 2), oid.slice(2, 4), oid)
  const isMissing = (object: LfsObject): boolean => statOf(pathOf(object))?.size !== object.size

  return {
    location: root,
    missing: (objects) => Promise.resolve().then(() => objects.filter(isMissing)),

    async *read(object, { start = 0, end = object.size, signal } = {}) {
      if (start >= end) return
      // A stream costs several times as much as reading a small file.
      const whole =
        object.size <= SMALL_BYTES && ifPresent(pathOf(object), (path) => readFileSync(path))
      if (whole) {
        yield whole.subarray(start, end)
        return
      }
      const range = { start, end: end - 1, highWaterMark: CHUNK_BYTES }
      try {
        for await (const chunk of createReadStream(encodePath(pathOf(object)), range)) {
          throwIfAborted(signal)
          yield object.size > LARGE_OBJECT_BYTES
            ? markDisposable(chunk as Buffer)
            : (chunk as Buffer)
        }
      } catch (error) {
        throw toGitError(error, 'IO_ERROR')
      }
    },

    async write(object, open) {
      const path = pathOf(object)
      const temporary = join(root, 'tmp', `${object.oid}-${randomSuffix()}`)
      const file = await files.writeTemporary(temporary, disposingEach(open()))
      try {
        // Looking first is cheaper than the exception that `mkdir` would throw.
        for (const folder of [dirname(dirname(path)), dirname(path)])
          if (!statOf(folder)) files.makeFolder(folder)
        file.commit(path)
      } finally {
        file.discard()
      }
    },
  }
}

/** For a reader that has finished with each chunk when it takes the next. */
async function* disposingEach(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    yield chunk
    dispose(chunk)
  }
}
