// Parses pointer files. See "The Pointer" in git-lfs's docs/spec.md.
import type { LfsObject } from '../../store/lfs-store.js'

/** A pointer file is smaller than this. */
export const POINTER_BYTES = 1024
const SHORTEST_POINTER = 110

const VERSIONS = [
  'https://git-lfs.github.com/spec/v1',
  'https://hawser.github.com/spec/v1',
  'http://git-media.io/v/2',
]
/** Like git-lfs, it accepts CRLF and outer white space, and no unknown key. */
const POINTER =
  /^version (\S+)\r?\n((?:ext-\d-\S+ sha256:[0-9a-f]{64}\r?\n)*)oid sha256:([0-9a-f]{64})\r?\nsize (\d{1,15})$/

export interface Pointer extends LfsObject {
  /** The object is the output of a program, and so differs from the file. */
  hasExtensions: boolean
}

/** Whether a blob of this size is worth reading. */
export function mayBePointer(size: number): boolean {
  return size >= SHORTEST_POINTER && size < POINTER_BYTES
}

/** Returns undefined for any other blob. */
export function parsePointer(data: Buffer): Pointer | undefined {
  const match = mayBePointer(data.length) && POINTER.exec(data.toString('latin1').trim())
  if (!match || !VERSIONS.includes(match[1])) return undefined
  return { oid: match[3], size: Number(match[4]), hasExtensions: match[2] !== '' }
}
