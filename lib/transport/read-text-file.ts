import { decodeSaved } from '../util/text-file.js'
import { readWhole } from '../store/files.js'

/** A file that a person may have saved, with any byte-order mark and line ending. Empty if it is missing. */
export async function readTyped(path: string): Promise<string> {
  return decodeSaved((await readWhole(path)) ?? Buffer.alloc(0))
}
