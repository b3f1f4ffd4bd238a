import { closeSync, createReadStream, openSync, readSync } from 'node:fs'
import { ifPresent, statOf } from '../../store/files.js'
import type { Readable } from '../../util/classes.js'
import { encodeText } from '../../util/text.js'

/** The bundle that a local path names, if it does. Like git, it tries `.bundle` after `.git`. */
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
  // Any other file is a repository only if it points to one.
  return start?.startsWith('gitdir:') ? undefined : createReadStream(encodeText(path))
}
