// What commits and tags share: `name value` lines, a blank line, and a message. A line that starts
// with a space continues a value. See gitformat-signature(5) for examples of both.
import { isDeepStrictEqual } from 'node:util'
import { isUint8Array } from 'node:util/types'
import { GitError } from '../../errors.js'
import { checkArgument } from '../../util/check-options.js'
import { decodeText, encodeText } from '../../util/text.js'

/** An author, a committer or a tagger. */
export interface Person {
  /** The name, without `<`, `>` or a newline. */
  name: string
  /** The address, without its angle brackets. */
  email: string
  /** Seconds since 1970. */
  time: number
  /** The offset from UTC, as in `+0130`. */
  timezone: string
}

/** What a commit and a tag both have. */
export interface HeadersAndMessage {
  /** The other headers, in order, such as `encoding` and `gpgsig`. A value may have many lines. */
  headers: [name: string, value: string][]
  /** The message as it is stored, usually with a final newline. */
  message: string
  /**
   * The whole object as text, only if it is so irregular that the other fields do not determine
   * its bytes. It is written in their place for as long as they are unchanged.
   */
  raw?: string
}

export function toBuffer(data: Uint8Array): Buffer {
  if (isUint8Array(data)) return Buffer.from(data.buffer, data.byteOffset, data.length)
  throw new GitError('INVALID_ARGUMENT', "expected a Buffer: pass the object's 'data'")
}

export function splitHeaders(text: string): HeadersAndMessage {
  const end = text.indexOf('\n\n')
  const lines = (end < 0 ? text.replace(/\n$/, '') : text.slice(0, end)).split(/\n(?! )/)
  const headers = lines.map((line): [string, string] => {
    const [name] = line.split(/[ \n]/, 1)
    return [name, line.slice(name.length + 1).replaceAll('\n ', '\n')]
  })
  return { headers, message: end < 0 ? '' : text.slice(end + 2) }
}

/** Removes the first header of this name, and returns its value. */
export function takeHeader(headers: [string, string][], name: string): string | undefined {
  const at = headers.findIndex((header) => header[0] === name)
  return at < 0 ? undefined : headers.splice(at, 1)[0][1]
}

export function joinHeaders(headers: [string, string][], message: string): string {
  checkArgument('the message', message, 'string')
  const lines = headers.map(([name, value]: [string, unknown]) => {
    if (/^[^\0\n ]+$/.test(name) && typeof value === 'string' && !value.includes('\0')) {
      return `${name} ${value.replaceAll('\n', '\n ')}\n`
    }
    const needs = 'a name of one word, and text without NUL'
    throw new GitError('INVALID_ARGUMENT', `the header '${name}' needs ${needs}`)
  })
  return `${lines.join('')}\n${message}`
}

/** Reads `Name <email> seconds +zone`. A part that cannot be read is empty, or zero. */
export function parsePerson(line = ''): Person {
  const [, name = '', email = ''] = /^([^<]*)(?:<([^>]*))?/.exec(line) ?? []
  const date = /^\s*(\d+)\s*([+-]\d{4}$)?/.exec(line.slice(line.lastIndexOf('>') + 1))
  return {
    name: name.trimEnd(),
    email,
    time: Math.min(Number(date?.[1] ?? 0), Number.MAX_SAFE_INTEGER),
    timezone: date?.[2] ?? '+0000',
  }
}

/** Throws for whatever would make the line malformed. `role` is for the message. */
export function formatPerson(role: string, person: Person): string {
  checkArgument(`the ${role}`, person, 'object')
  const { name, email, time, timezone } = person
  const invalid = (problem: string): GitError =>
    new GitError('INVALID_ARGUMENT', `the ${role}'s ${problem}`)
  for (const [field, text] of Object.entries({ name, email })) {
    checkArgument(`the ${role}'s ${field}`, text, 'string')
    if (/[<>\n\0]/.test(text)) throw invalid(`${field} cannot contain <, >, a newline or NUL`)
  }
  if (!Number.isSafeInteger(time) || time < 0)
    throw invalid('time must be whole seconds since 1970')
  if (!/^[+-]\d{4}$/.test(timezone)) throw invalid("timezone must look like '+0130'")
  return `${name} <${email}> ${time} ${timezone}`
}

/** A parser and a formatter of text, which need only be exact for regular objects. */
export interface TextCodec<T> {
  parse(text: string): T
  format(object: T): string
}

/** Parses, and adds `raw` if formatting would not restore the bytes. */
export function parseExactly<T>(codec: TextCodec<T>, data: Uint8Array): T {
  const raw = decodeText(toBuffer(data))
  const parsed = codec.parse(raw)
  try {
    if (codec.format(parsed) === raw) return parsed
  } catch {
    // It has a value that a new object may not have.
  }
  return { ...parsed, raw }
}

export function formatExactly<T extends { raw?: string }>(codec: TextCodec<T>, object: T): Buffer {
  checkArgument('the object', object, 'object')
  const { raw } = object
  const isUnchanged =
    raw !== undefined && isDeepStrictEqual({ ...codec.parse(raw), raw }, { ...object })
  return encodeText(isUnchanged ? raw : codec.format(object))
}
