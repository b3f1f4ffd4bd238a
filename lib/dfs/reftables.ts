// Writes the stack of reftables (git's Documentation/technical/reftable). A small last table is
// stored in the manifest, so that most ref updates are one request, and a lost race leaves no file
// behind.
import type { RefChange } from '../store/refs/storage.js'
import { compactionStart, mergedTable, nextTable } from '../store/reftable/stack.js'
import type { Reftable } from '../store/reftable/table.js'
import { type TableContent, writeTable } from '../store/reftable/writer.js'
import { type Manifest, type ManifestTable, newFileName } from './manifest.js'
import { MAX_KEPT_FILE_BYTES, openInlineTable, openTable, type ReadContext } from './open-files.js'

const INLINE_BYTES = 8 * 1024

export function openTables(context: ReadContext, { tables }: Manifest): Promise<Reftable[]> {
  return Promise.all(tables.map((entry) => openTable(context, entry)))
}

/** A manifest's tables with `changes` on top, merged where needed to keep their sizes geometric. */
export async function tablesAfter(
  context: ReadContext,
  manifest: Manifest,
  changes: readonly RefChange[],
): Promise<ManifestTable[]> {
  const tables = await openTables(context, manifest)
  let bytes = await bytesOf(nextTable(tables, context.objectFormat, changes))
  const stack = [...tables, await openInlineTable(context, bytes)]
  const inlineIndex = manifest.tables.findIndex((entry) => 'data' in entry)
  const sizes = stack.map(({ size }) => size)
  const start = Math.min(compactionStart(sizes), inlineIndex < 0 ? tables.length : inlineIndex)
  if (start < tables.length) bytes = await bytesOf(mergedTable(stack, start))
  return [...manifest.tables.slice(0, start), await storeTable(context, manifest, bytes)]
}

/** Merges all of a manifest's tables into one, and stores it. */
export async function mergeTables(
  context: ReadContext,
  manifest: Manifest,
): Promise<ManifestTable> {
  const bytes = await bytesOf(mergedTable(await openTables(context, manifest), 0))
  return storeTable(context, manifest, bytes)
}

async function storeTable(
  context: ReadContext,
  manifest: Manifest,
  bytes: Buffer,
): Promise<ManifestTable> {
  if (bytes.length <= INLINE_BYTES) return { data: bytes.toString('base64') }
  const entry = { name: newFileName(manifest), size: bytes.length }
  await context.blobs.write(`${entry.name}.ref`, [bytes])
  if (bytes.length <= MAX_KEPT_FILE_BYTES) await openTable(context, entry, bytes)
  return entry
}

async function bytesOf(content: TableContent): Promise<Buffer> {
  const pieces = []
  for await (const piece of writeTable(content)) pieces.push(piece)
  return Buffer.concat(pieces)
}
