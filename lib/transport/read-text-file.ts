import { decodeTextFile } from '../util/text-file.js'
import { readFileIfPresent } from '../store/files.js'

/** A file that a person may have saved, with any byte-order mark and line ending. Empty if it is missing. */
export async function readTextFile(path: string): Promise<string> {
  return decodeTextFile((await readFileIfPresent(path)) ?? Buffer.alloc(0))
}
