import { decodeText } from '../object/text.js'
import { readWhole } from '../store/files.js'

/** A file that a person may have saved, with any byte-order mark and line ending. Empty if it is missing. */
export async function readTyped(path: string): Promise<string> {
  const bytes = (await readWhole(path)) ?? Buffer.alloc(0)
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : decodeText(bytes)
  return text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n')
}
