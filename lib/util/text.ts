import { Buffer } from 'buffer'

// Git's names are bytes. Each byte that is not part of valid UTF-8 stands in a string as the lone
// surrogate U+DC00 + byte, which no valid text contains, so that every name round-trips.
const ESCAPE = 0xdc00
const escapedBytes = /([\udc80-\udcff]+)/u

export function decodeText(bytes: Buffer, start = 0, end = bytes.length): string {
  const text = bytes.toString('utf8', start, end)
  return text.includes('\ufffd') ? decodeMixed(bytes.subarray(start, end)) : text
}

function decodeMixed(bytes: Buffer): string {
  const units = Buffer.allocUnsafe(bytes.length * 2)
  let filled = 0
  const put = (unit: number): void => {
    units[filled++] = unit
    units[filled++] = unit >> 8
  }
  for (let at = 0; at < bytes.length;) {
    const point = codePointAt(bytes, at)
    if (point < 0) put(ESCAPE + bytes[at])
    else if (point < 0x10000) put(point)
    else {
      put(0xd7c0 + (point >> 10))
      put(0xdc00 + (point & 0x3ff))
    }
    at += utf8Length(point)
  }
  return units.toString('utf16le', 0, filled)
}

/** The character that starts here, or -1 if none does. */
function codePointAt(bytes: Buffer, at: number): number {
  const lead = bytes[at]
  if (lead < 0x80) return lead
  const length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4
  if (lead < 0xc0 || lead > 0xf4 || at + length > bytes.length) return -1
  let point = lead & (0x7f >> length)
  for (let next = at + 1; next < at + length; next++) {
    if (bytes[next] >> 6 !== 0b10) return -1
    point = (point << 6) | (bytes[next] & 0x3f)
  }
  const isSurrogate = point >= 0xd800 && point <= 0xdfff
  return utf8Length(point) === length && point <= 0x10ffff && !isSurrogate ? point : -1
}

function utf8Length(point: number): number {
  return point < 0x80 ? 1 : point < 0x800 ? 2 : point < 0x10000 ? 3 : 4
}

export function encodeText(text: string): Buffer {
  if (!escapedBytes.test(text)) return Buffer.from(text)
  // Latin-1 keeps the low byte of each unit.
  return Buffer.concat(
    text.split(escapedBytes).map((part, index) => Buffer.from(part, index % 2 ? 'latin1' : 'utf8')),
  )
}

const printableAscii = /^[ -~]*$/

/** Encodes text as a string with one character for each byte. `<` compares these in byte order. */
export function toLatin1(text: string): string {
  return printableAscii.test(text) ? text : encodeText(text).toString('latin1')
}

/** The inverse of `toLatin1`. */
export function fromLatin1(bytes: string): string {
  return printableAscii.test(bytes) ? bytes : decodeText(Buffer.from(bytes, 'latin1'))
}

/** Decodes `%XX` escapes as bytes. As in git, `%00` and malformed escapes are left as they are. */
export function percentDecode(text: string): string {
  const decodeByte = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16))
  return fromLatin1(toLatin1(text).replace(/%(?!00)([0-9a-f]{2})/gi, decodeByte))
}

const C_ESCAPES = new Map(Object.entries({ a: 7, b: 8, t: 9, n: 10, v: 11, f: 12, r: 13 }))

/** Decodes what is between the quotes of a C string. An octal escape is one byte. */
export function unescapeCString(text: string): string {
  const decodeByte = (_: string, code: string): string =>
    String.fromCharCode(
      code.length === 3 ? parseInt(code, 8) : (C_ESCAPES.get(code) ?? code.charCodeAt(0)),
    )
  return fromLatin1(toLatin1(text).replace(/\\([0-3][0-7]{2}|.)/gs, decodeByte))
}

/** A path for `node:fs`. It is bytes only where it must be, since Deno refuses them in some calls. */
export function encodePath(path: string): string | Buffer {
  return escapedBytes.test(path) ? encodeText(path) : path
}

/** The memory that a string takes. One character beyond Latin-1 makes all of them two bytes wide. */
export function stringMemorySize(text: string): number {
  return /[^\0-\xff]/.test(text) ? text.length * 2 : text.length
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

/** Text that a person may have saved, with any byte-order mark and line ending, as plain lines. */
export function decodeTextFile(bytes: Buffer): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : decodeText(bytes)
  return text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n')
}
