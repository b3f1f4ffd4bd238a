// Moves loose refs into `packed-refs`. See git-pack-refs(1).
import { unlinkSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { throwIfAborted } from '../../../errors.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent } from '../../files.js'
import { syncPath } from '../../pending-file.js'
import { peelObject } from '../../refs/resolve.js'
import { isPerWorkTree, type RefValue, type StoredRef } from '../../refs/storage.js'
import type { ObjectStore } from '../../repository.js'
import type { DiskContext } from '../context.js'
import { FileRefs } from './file-refs.js'
import { listRefFiles, pruneParents, readLooseRef, readLooseRefs } from './loose-refs.js'
import { RefLocks } from './ref-locks.js'

/** Other writers wait only a second for `packed-refs`, so each batch of refs locks it anew. */
const BATCH_SIZE = 2000
const PAUSE_MS = 50

const hashOf = (value: RefValue | null): string | null =>
  value && 'hash' in value ? value.hash : null

/** Packs the refs that all work trees share. A symbolic, broken or locked ref stays loose. */
export async function packRefs(
  disk: DiskContext,
  objects: ObjectStore,
  signal?: AbortSignal,
): Promise<void> {
  const names = (await listRefFiles(disk.commonDir, 'refs/')).filter((name) => !isPerWorkTree(name))
  for (let at = 0; at < names.length; at += BATCH_SIZE) {
    throwIfAborted(signal)
    const locks = new RefLocks(disk, disk.commonDir)
    await locks.lockPackedRefs()
    await packBatch(disk, objects, names.slice(at, at + BATCH_SIZE)).finally(() => locks.release())
    // Lets a waiting writer take the lock.
    if (at + BATCH_SIZE < names.length) await sleep(PAUSE_MS)
  }
}

/** The lock on `packed-refs` stops any of these refs from being deleted meanwhile. */
async function packBatch(disk: DiskContext, objects: ObjectStore, names: string[]): Promise<void> {
  const { commonDir: dir, objectFormat, limits, files } = disk
  const slicer = new TimeSlicer()
  const changes: StoredRef[] = []
  for (const { name, value } of await readLooseRefs(dir, names, objectFormat)) {
    const hash = hashOf(value)
    const target = hash && (await peelObject({ objects, objectFormat, limits }, hash))
    if (target) changes.push({ name, value: target.value })
    if (slicer.due) await slicer.yield()
  }
  if (changes.length === 0) return
  const refs = new FileRefs(dir, objectFormat)
  await files.write(refs.packedPath, (await refs.packed()).rewrite(changes), 'packed-refs.new-')
  await syncPath(dir)

  for (const { name, value } of changes) {
    const lock = files.tryLock(`${dir}/${name}`)
    try {
      const isUnchanged = lock && hashOf(readLooseRef(dir, name, objectFormat)) === hashOf(value)
      if (isUnchanged) ifPresent(`${dir}/${name}`, unlinkSync)
    } finally {
      lock?.discard()
    }
    pruneParents(dir, name)
    if (slicer.due) await slicer.yield()
  }
}
