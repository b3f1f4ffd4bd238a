// Separate from read.ts, so that connecting to a local repository does not load the bundle reader.
import { closeSync, createReadStream, openSync, readSync } from 'node:fs'
import { ifPresent, statOf } from '../../store/files.js'
import type { Readable } from '../../util/classes.js'
import { encodeText } from '../../util/text.js'

/** Opens the bundle at a local path, if there is one. Like git, it tries `.bundle` after `.git`. */
export function openBundle(given: string): Readable | undefined {
  const path = [given, `${given}.git`, `${given}.bundle`].find((name) => statOf(name))
  if (!path || !statOf(path)?.isFile()) return undefined
  const start = ifPresent(path, (name) => {
    const [descriptor, bytes] = [openSync(name, 'r'), Buffer.alloc(16)]
    try {
      return bytes.toString('latin1', 0, readSync(descriptor, bytes))
    } finally {
      closeSync(descriptor)
    }
  })
  // A file that starts with `gitdir:` points to a repository. Any other is read as a bundle.
  return start?.startsWith('gitdir:') ? undefined : createReadStream(encodeText(path))
}
