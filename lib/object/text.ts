import { isUtf8 } from 'node:buffer'

// Git's names are bytes. Each byte that is not part of valid UTF-8 stands in a string as the lone
// surrogate U+DC00 + byte, which no valid text contains, so that every name round-trips.
const ESCAPE = 0xdc00
const escapedByte = /([\udc80-\udcff])/u

export function decodeText(bytes: Buffer, start = 0, end = bytes.length): string {
  const text = bytes.toString('utf8', start, end)
  return text.includes('\ufffd') ? decodeMixed(bytes.subarray(start, end)) : text
}

function decodeMixed(bytes: Buffer): string {
  let text = ''
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at]
    const character = bytes.subarray(
      at,
      at + (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4),
    )
    const valid = isUtf8(character)
    text += valid ? character.toString() : String.fromCharCode(ESCAPE + lead)
    at += valid ? character.length : 1
  }
  return text
}

export function encodeText(text: string): Buffer {
  if (!escapedByte.test(text)) return Buffer.from(text)
  return Buffer.concat(
    text
      .split(escapedByte)
      .map((part, index) =>
        index % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE) : Buffer.from(part),
      ),
  )
}

/** Orders names by their bytes, as git does. */
export function compareText(a: string, b: string): number {
  const shared = Math.min(a.length, b.length)
  for (let at = 0; at < shared; at++) {
    const left = a.charCodeAt(at)
    const right = b.charCodeAt(at)
    if (left === right) continue
    // Only surrogates sort differently in UTF-16 than in UTF-8.
    return left < 0xd800 && right < 0xd800
      ? left - right
      : Buffer.compare(encodeText(a), encodeText(b))
  }
  return a.length - b.length
}
