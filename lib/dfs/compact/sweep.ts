// Deleting files takes two steps, a grace period apart, since a reader may hold an older manifest.
// First a `.sweep` file lists names that no manifest can ever list again. Once that file is old
// enough, they are deleted. The period only protects readers: no length of it can lose a write.
import { throwIfAborted } from '../../errors.js'
import type { ManifestStore } from '../manifest-store.js'
import { fileNamesIn, generationOf, newFileName } from '../manifest.js'
import type { RepositoryBlobs } from '../repository-blobs.js'

const EXTENSION = /\.(?:pack|idx|bitmap|graph|ref|probe)$/
const SWEEP_EXTENSION = '.sweep'
const DELETES_AT_ONCE = 16

interface SweepOptions {
  /** Names that have just left the manifest. */
  replaced: readonly string[]
  grace: number
  signal?: AbortSignal
}

/** Marks unused files, and deletes those marked a grace period ago. Returns the number deleted. */
export async function sweep(
  manifests: ManifestStore,
  { replaced, grace, signal }: SweepOptions,
): Promise<number> {
  const blobs = manifests.blobs.withSignal(signal)
  const ages = await blobs.ages()
  const known = [...ages].filter(([file]) => generationOf(nameOf(file)) >= 0)
  const sweepFiles = []
  for (const [file, age] of known.filter(([file]) => file.endsWith(SWEEP_EXTENSION))) {
    sweepFiles.push({ file, age, names: (await blobs.find(file))?.toString().split('\n') ?? [] })
  }
  const marked = new Set(sweepFiles.flatMap(({ names }) => names))
  const files = known.filter(([file]) => !file.endsWith(SWEEP_EXTENSION))

  // A writer may still be about to list an unlisted file, however old it is. Raising the fence
  // makes that writer upload it again under a new name.
  const old = new Set(files.flatMap(([file, age]) => (age >= grace ? nameOf(file) : [])))
  for (const name of [...marked, ...replaced]) old.delete(name)
  const read = await manifests.read(signal)
  await manifests.update((current) => {
    const listed = fileNamesIn(current)
    const newest = [...old].reduce(
      (max, name) => (listed.has(name) ? max : Math.max(max, generationOf(name))),
      -1,
    )
    const fence = Math.min(newest, current.generation) + 1
    return fence > current.fence ? { fence } : null
  }, signal)
  const { manifest } = manifests.latest ?? read
  const listed = fileNamesIn(manifest)
  const abandoned = [...old].filter((name) => generationOf(name) < manifest.fence)
  const names = [...replaced, ...abandoned].filter((name) => !listed.has(name))
  if (names.length > 0) {
    const file = newFileName(manifest) + SWEEP_EXTENSION
    await blobs.write(file, [Buffer.from(names.map((name) => `${name}\n`).join(''))])
    sweepFiles.push({ file, age: 0, names })
  }

  const due = sweepFiles.filter(({ age }) => age >= grace)
  const expired = new Set(
    due.flatMap((sweepFile) => sweepFile.names).filter((name) => !listed.has(name)),
  )
  const toDelete = files.flatMap(([file]) => (expired.has(nameOf(file)) ? file : []))
  await deleteAll(blobs, toDelete, signal)
  await deleteAll(
    blobs,
    due.map(({ file }) => file),
    signal,
  )
  return toDelete.length
}

/** A file's name without its extension. Empty for an unknown extension: such a file is left alone. */
function nameOf(file: string): string {
  return EXTENSION.test(file) || file.endsWith(SWEEP_EXTENSION)
    ? file.slice(0, file.lastIndexOf('.'))
    : ''
}

async function deleteAll(
  blobs: RepositoryBlobs,
  files: string[],
  signal?: AbortSignal,
): Promise<void> {
  for (let at = 0; at < files.length; at += DELETES_AT_ONCE) {
    throwIfAborted(signal)
    await Promise.all(files.slice(at, at + DELETES_AT_ONCE).map((file) => blobs.delete(file)))
  }
}
