// Writing the stack of reftables. A small last table is stored in the manifest, so that most
// updates of refs are a single request, and a lost race leaves no file behind.
import type { RefChange } from '../store/refs/storage.js'
import { compactionStart, mergedTable, nextTable } from '../store/reftable/stack.js'
import type { Table } from '../store/reftable/table.js'
import { type TableContent, writeTable } from '../store/reftable/writer.js'
import { type Manifest, newFileName, type TableEntry } from './manifest.js'
import { KEPT_BYTES, openTable, type Reading, tableOf } from './open-files.js'

const INLINE_BYTES = 8 * 1024

export function openTables(reading: Reading, { tables }: Manifest): Promise<Table[]> {
  return Promise.all(tables.map((entry) => openTable(reading, entry)))
}

/** A manifest's tables with `changes` on top, merged where needed to keep their sizes geometric. */
export async function tablesAfter(
  reading: Reading,
  manifest: Manifest,
  changes: readonly RefChange[],
): Promise<TableEntry[]> {
  const tables = await openTables(reading, manifest)
  let bytes = await bytesOf(nextTable(tables, reading.objectFormat, changes))
  const stack = [...tables, await tableOf(reading, bytes)]
  const files = manifest.tables.findIndex((entry) => 'data' in entry)
  const sizes = stack.map(({ size }) => size)
  const start = Math.min(compactionStart(sizes), files < 0 ? tables.length : files)
  if (start < tables.length) bytes = await bytesOf(mergedTable(stack, start))
  return [...manifest.tables.slice(0, start), await storeTable(reading, manifest, bytes)]
}

/** Merges all of a manifest's tables into one, and stores it. */
export async function mergeTables(reading: Reading, manifest: Manifest): Promise<TableEntry> {
  const bytes = await bytesOf(mergedTable(await openTables(reading, manifest), 0))
  return storeTable(reading, manifest, bytes)
}

async function storeTable(
  reading: Reading,
  manifest: Manifest,
  bytes: Buffer,
): Promise<TableEntry> {
  if (bytes.length <= INLINE_BYTES) return { data: bytes.toString('base64') }
  const entry = { name: newFileName(manifest), size: bytes.length }
  await reading.folder.write(`${entry.name}.ref`, [bytes])
  if (bytes.length <= KEPT_BYTES) await openTable(reading, entry, bytes)
  return entry
}

async function bytesOf(content: TableContent): Promise<Buffer> {
  const pieces = []
  for await (const piece of writeTable(content)) pieces.push(piece)
  return Buffer.concat(pieces)
}
