// Deleting files takes two steps, a grace period apart, since a reader may hold an older manifest.
// First a `.sweep` file condemns names that no manifest can ever list again. Once that file is old
// enough, they go. The period only spares readers a failure: no write is lost whatever it is.
import { throwIfAborted } from '../../errors.js'
import type { Folder } from './folder.js'
import type { Ledger } from './ledger.js'
import { generationOf, namesIn, newFileName } from './manifest.js'

const EXTENSION = /\.(?:pack|idx|bitmap|ref|probe)$/
const NOTICE = '.sweep'
const DELETES_AT_ONCE = 16

interface SweepOptions {
  /** Names that have just left the manifest. */
  replaced: readonly string[]
  grace: number
  signal?: AbortSignal
}

/** Gives the number of files deleted. */
export async function sweep(
  ledger: Ledger,
  { replaced, grace, signal }: SweepOptions,
): Promise<number> {
  const folder = ledger.folder.withSignal(signal)
  const ages = await folder.ages()
  const ours = [...ages].filter(([file]) => generationOf(nameOf(file)) >= 0)
  const notices = []
  for (const [file, age] of ours.filter(([file]) => file.endsWith(NOTICE))) {
    notices.push({ file, age, names: (await folder.find(file))?.toString().split('\n') ?? [] })
  }
  const condemned = new Set(notices.flatMap(({ names }) => names))
  const files = ours.filter(([file]) => !file.endsWith(NOTICE))

  // A file that is not listed may be on its way in, however old. The fence makes its writer start over.
  const old = new Set(files.flatMap(([file, age]) => (age >= grace ? nameOf(file) : [])))
  for (const name of [...condemned, ...replaced]) old.delete(name)
  const read = await ledger.read(signal)
  await ledger.change((current) => {
    const listed = namesIn(current)
    const newest = [...old].reduce(
      (most, name) => (listed.has(name) ? most : Math.max(most, generationOf(name))),
      -1,
    )
    const fence = Math.min(newest, current.generation) + 1
    return fence > current.fence ? { fence } : null
  }, signal)
  const { manifest } = ledger.latest ?? read
  const listed = namesIn(manifest)
  const strays = [...old].filter((name) => generationOf(name) < manifest.fence)
  const names = [...replaced, ...strays].filter((name) => !listed.has(name))
  if (names.length > 0) {
    const file = newFileName(manifest) + NOTICE
    await folder.write(file, [Buffer.from(names.map((name) => `${name}\n`).join(''))])
    notices.push({ file, age: 0, names })
  }

  const due = notices.filter(({ age }) => age >= grace)
  const doomed = new Set(due.flatMap((notice) => notice.names).filter((name) => !listed.has(name)))
  const going = files.flatMap(([file]) => (doomed.has(nameOf(file)) ? file : []))
  await deleteAll(folder, going, signal)
  await deleteAll(
    folder,
    due.map(({ file }) => file),
    signal,
  )
  return going.length
}

/** Empty for a file that this format does not have. Such a file is left alone. */
function nameOf(file: string): string {
  return EXTENSION.test(file) || file.endsWith(NOTICE) ? file.slice(0, file.lastIndexOf('.')) : ''
}

async function deleteAll(folder: Folder, files: string[], signal?: AbortSignal): Promise<void> {
  for (let at = 0; at < files.length; at += DELETES_AT_ONCE) {
    throwIfAborted(signal)
    await Promise.all(files.slice(at, at + DELETES_AT_ONCE).map((file) => folder.delete(file)))
  }
}
