// Builds packs byte by byte, for shapes and faults that git does not produce.
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { deflateSync } from 'node:zlib'
import { hashObject } from '../../lib/object/hash.js'
import { encodeEntryHeader, encodePackHeader } from '../../lib/pack/header.js'
import { git } from './git.js'
import { scratch } from './sandbox.js'

export const object = (type, data) => ({ type, data: Buffer.from(data) })
export const blob = (data) => object('blob', data)
export const idOf = (object) => hashObject('sha1', object)

/** `entries` are `[mode, name, id]`, in the order given. */
export const tree = (...entries) =>
  object(
    'tree',
    Buffer.concat(
      entries.flatMap(([mode, name, id]) => [
        Buffer.from(`${mode} ${name}\0`),
        Buffer.from(id, 'hex'),
      ]),
    ),
  )

export const TEST_IDENTITY = 'Test <test@example.com> 1600000000 +0000'

export function commit(treeId, ...parents) {
  const links = `tree ${treeId}\n${parents.map((id) => `parent ${id}\n`).join('')}`
  return object(
    'commit',
    `${links}author ${TEST_IDENTITY}\ncommitter ${TEST_IDENTITY}\n\nmessage\n`,
  )
}

export const tag = (id, type) =>
  object('tag', `object ${id}\ntype ${type}\ntag t\ntagger ${TEST_IDENTITY}\n\nt\n`)

function encodeSize(size) {
  const bytes = []
  for (; size >= 128; size = Math.floor(size / 128)) bytes.push(128 | (size % 128))
  return Buffer.of(...bytes, size)
}

/** A delta's instructions: `[from, length]` copies from the base, and anything else is inserted. */
export function delta(baseSize, ...runs) {
  const parts = []
  let size = 0
  for (const run of runs) {
    if (Array.isArray(run)) {
      const copy = Buffer.alloc(8, 0xff)
      copy.writeUInt32LE(run[0], 1)
      copy.writeUIntLE(run[1], 5, 3)
      if (run[1] > 0) parts.push(copy)
      size += run[1]
      continue
    }
    const bytes = Buffer.from(run)
    for (let at = 0; at < bytes.length; at += 127) {
      parts.push(Buffer.of(Math.min(127, bytes.length - at)), bytes.subarray(at, at + 127))
    }
    size += bytes.length
  }
  return Buffer.concat([encodeSize(baseSize), encodeSize(size), ...parts])
}

/** The object that is `base` with `text` added, and the entry that stores it as a ref-delta. */
export function extend(base, text) {
  const result = object(base.type, Buffer.concat([base.data, Buffer.from(text)]))
  return [result, { base: idOf(base), data: delta(base.data.length, [0, base.data.length], text) }]
}

/**
 * An entry is an object, or `{ base, data }`: a delta on an id or on the entry with that number.
 * It may also give a false `size`, or its own `deflated` bytes.
 */
export function buildPack(entries, { count = entries.length } = {}) {
  const parts = [encodePackHeader(count)]
  const offsets = []
  let offset = 12
  for (const { type, base, data, size = data.length, deflated = deflateSync(data) } of entries) {
    const kind = type ?? (typeof base === 'number' ? 'ofs-delta' : 'ref-delta')
    const fields = { type: kind, size, baseId: base, baseOffset: offsets[base] }
    const header = encodeEntryHeader(fields, offset)
    parts.push(header, deflated)
    offsets.push(offset)
    offset += header.length + deflated.length
  }
  return withTrailer(Buffer.concat(parts))
}

/** Adds the trailer. */
export const withTrailer = (body) => Buffer.concat([body, createHash('sha1').update(body).digest()])

/** The .idx that git writes for a pack. */
export function indexByGit(pack, ...flags) {
  const dir = scratch()
  writeFileSync(join(dir, 'a.pack'), pack)
  git(dir, 'index-pack', ...flags, 'a.pack')
  return readFileSync(join(dir, 'a.idx'))
}

/** The paths of a repository's files in objects/pack that end in `suffix`. */
export const packFiles = (dir, suffix = '') =>
  readdirSync(join(dir, 'objects/pack'))
    .filter((name) => name.endsWith(suffix))
    .map((name) => join(dir, 'objects/pack', name))

export function* chunked(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size)
}

/** Bytes that do not deflate, the same for the same seed. */
export const incompressibleBytes = (length, seed = 0) =>
  createHash('shake128', { outputLength: length }).update(String(seed)).digest()

/** A copy of `bytes` with some overwritten: `edits` are `[position, value]`. */
export function withBytesReplaced(bytes, edits) {
  const copy = Buffer.from(bytes)
  for (const [at, value] of edits) copy[at % copy.length] = value
  return copy
}
