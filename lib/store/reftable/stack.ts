// A stack is an array of tables, oldest first. Each backend stores and replaces the list in its own
// way. See git's technical/reftable, "Update transactions" and "Compaction".
import { type ObjectFormat, zeroId } from '../../object/id.js'
import { andThen, type MaybePromise } from '../../util/maybe-promise.js'
import { decodeText, encodeText } from '../../util/text.js'
import { filtered, TimeSlicer } from '../../util/time-slicer.js'
import { reflogMessage, type ReflogRules } from '../refs/reflog.js'
import { byName, inBatches, mergeLayers } from '../refs/sorted-batches.js'
import type { Batches, RefChange, RefValue, RefView } from '../refs/storage.js'
import type { LogRecord, RefRecord } from './records.js'
import type { Reftable } from './table.js'
import { DEFAULT_BLOCK_SIZE, type TableContent } from './writer.js'

/** Each table is kept at least this many times as large as all the newer ones together. */
const GEOMETRIC_FACTOR = 2
/** Git can merge a log entry only if it fits a block. */
const MAX_MESSAGE_BYTES = 2000

export function readStack(tables: readonly Reftable[]): Omit<RefView, 'release'> {
  const readBelow = (height: number, name: string): MaybePromise<RefValue | null> =>
    height === 0
      ? null
      : andThen(tables[height - 1].get(name), (record) =>
          record ? record.value : readBelow(height - 1, name),
        )
  return {
    read: (name) => readBelow(tables.length, name),
    scan: (prefix) => refsOf(tables, prefix),
  }
}

function refsOf(tables: readonly Reftable[], prefix?: string): Batches<RefRecord> {
  return mergeLayers(
    tables.map((table) => table.refs(prefix)),
    byName,
  )
}

export function logsOf(tables: readonly Reftable[], name?: string): Batches<LogRecord> {
  return mergeLayers(
    tables.map((table) => table.logs(name)),
    (a, b) => byName(a, b) || b.updateIndex - a.updateIndex,
  )
}

/** Returns the table that adds one transaction to a stack. Without `rules`, nothing is logged. */
export function nextTable(
  tables: readonly Reftable[],
  objectFormat: ObjectFormat,
  changes: readonly RefChange[],
  rules?: ReflogRules,
): TableContent {
  const updateIndex = (tables.at(-1)?.header.maxUpdateIndex ?? 0) + 1
  const logged = tables.filter((table) => table.hasLogs)
  const zero = zeroId(objectFormat)

  function* refs(): Iterable<RefRecord[]> {
    for (const batch of inBatches(changes)) {
      const stored = batch.filter(({ value }) => value !== undefined)
      yield stored.map(({ name, value = null }) => ({ name, value, updateIndex }))
    }
  }

  async function hasLog(name: string): Promise<boolean> {
    for await (const logs of logsOf(logged, name)) if (logs.some(({ entry }) => entry)) return true
    return false
  }

  async function logsFor(change: RefChange, rules: ReflogRules): Promise<LogRecord[]> {
    const { name, value, from, to, message } = change
    if (value === null) {
      // As in git, deleting a ref deletes its log.
      const deletions = []
      for await (const old of logsOf(logged, name)) {
        for (const log of old) if (log.entry) deletions.push({ ...log, entry: null })
      }
      return deletions
    }
    const isLogged = rules.createsLog(name) || (logged.length > 0 && (await hasLog(name)))
    if (!isLogged || (value && !to)) return []
    const text = `${decodeText(encodeText(reflogMessage(message)).subarray(0, MAX_MESSAGE_BYTES))}\n`
    const entry = { ...rules.signature(), from: from ?? zero, to: to ?? zero, message: text }
    return [{ name, updateIndex, entry }]
  }

  async function* logs(rules: ReflogRules): AsyncIterable<readonly LogRecord[]> {
    const slicer = new TimeSlicer()
    const mayBeLogged = ({ name }: RefChange): boolean =>
      logged.length > 0 || rules.createsLog(name)
    for (const change of await filtered(changes, slicer, mayBeLogged)) {
      const records = await logsFor(change, rules)
      if (records.length > 0) yield* inBatches(records)
      if (slicer.due) await slicer.yield()
    }
  }

  const range = { minUpdateIndex: updateIndex, maxUpdateIndex: updateIndex }
  return { objectFormat, ...range, refs: refs(), logs: rules ? logs(rules) : [] }
}

/**
 * Given the tables' sizes, returns the index from which they should be merged into one, to keep the
 * stack's length logarithmic. That covers at least two tables, or else is the stack's length.
 */
export function compactionStart(sizes: readonly number[]): number {
  let newer = sizes.reduce((sum, size) => sum + size, 0)
  for (const [index, size] of sizes.entries()) {
    newer -= size
    if (size < GEOMETRIC_FACTOR * newer) return index
  }
  return sizes.length
}

/** Returns one table that replaces a stack's tables from `start` on. */
export function mergedTable(stack: readonly Reftable[], start: number): TableContent {
  const tables = stack.slice(start)
  // A deletion is needed only while an older table may hold what it hides.
  async function* kept<T>(batches: Batches<T>, exists: (record: T) => unknown): AsyncIterable<T[]> {
    for await (const batch of batches) yield batch.filter((record) => start > 0 || exists(record))
  }
  return {
    objectFormat: tables[0].header.objectFormat,
    minUpdateIndex: Math.min(...tables.map(({ header }) => header.minUpdateIndex)),
    maxUpdateIndex: Math.max(...tables.map(({ header }) => header.maxUpdateIndex)),
    // Another writer may have used large blocks to fit long names.
    blockSize: Math.max(DEFAULT_BLOCK_SIZE, ...tables.map(({ header }) => header.blockSize)),
    refs: kept(refsOf(tables), ({ value }) => value),
    logs: kept(logsOf(tables), ({ entry }) => entry),
  }
}
