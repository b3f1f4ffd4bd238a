import { decodeText } from './text.js'

/** Text that a person may have saved, with any byte-order mark and line ending, as plain lines. */
export function decodeTextFile(bytes: Buffer): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : decodeText(bytes)
  return text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n')
}
