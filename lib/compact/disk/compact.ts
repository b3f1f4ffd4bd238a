// The steps of a compaction, and of automatic upkeep, on disk.
import { GitError } from '../../errors.js'
import type { DiskRepository } from '../../store/disk/context.js'
import { packRefs } from '../../store/disk/refs/pack-refs.js'
import { compactStack } from '../../store/disk/refs/reftable-refs.js'
import { statOf } from '../../store/files.js'
import type { CompactResult, MaintenanceOptions } from '../../store/maintenance.js'
import type { Config } from '../../store/repository.js'
import { isRepackDue } from '../policy.js'
import { findDueWork, hasPreciousObjects, mayPackRefs } from './due-work.js'
import { writeCommitGraph } from './indexes.js'
import { mergeFiles } from './merge.js'
import { listLooseFiles, listPackFiles } from './object-files.js'
import { ObjectFolder } from './object-folder.js'
import { prune } from './prune.js'
import { readRefIds } from './roots.js'
import { pruneShallow, removeStaleFiles } from './stale-files.js'

const DAY = 24 * 60 * 60
const SECONDS_IN = new Map(
  Object.entries({
    second: 1,
    minute: 60,
    hour: 3600,
    day: DAY,
    week: 7 * DAY,
    month: 31 * DAY,
    year: 366 * DAY,
  }),
)

/** Compacts a repository. The caller holds `gc.pid`. */
export function compactOnDisk(
  repo: DiskRepository,
  options: MaintenanceOptions & { grace?: number },
): Promise<CompactResult> {
  return withFolder(repo, options, async (folder) => {
    const { config } = repo
    const grace = options.grace ?? graceInConfig(config)
    // First, since it may free the space that the new pack needs.
    await removeStaleFiles(folder, grace)
    await packAllRefs(folder)
    if (hasPreciousObjects(config) || isPartialClone(folder)) {
      if (!hasPreciousObjects(config)) await mergeUnpromised(folder)
      const history = await folder.history([...(await folder.packs()).values()])
      await writeCommitGraph(folder, history, await readRefIds(folder.disk))
      return 0
    }
    // Such a hook names more objects to keep, and it is not run here.
    const hasHook = config.get('gc.recentObjectsHook') !== undefined
    const dropped = await prune(folder, hasHook ? Infinity : grace)
    if (dropped > 0) await pruneShallow(folder)
    return dropped
  })
}

/** Does the upkeep that is due. The caller holds `gc.pid`. */
export function upkeepOnDisk(
  repo: DiskRepository,
  options: MaintenanceOptions & { mayRepackAll?: boolean },
): Promise<CompactResult> {
  return withFolder(repo, options, async (folder) => {
    const { packs, hasManyLooseObjects, hasManyLooseRefs } = findDueWork(repo.disk)
    if (hasManyLooseRefs) await packAllRefs(folder)
    if (packs.length === 0 && !hasManyLooseObjects) return 0
    if (options.mayRepackAll && (await needsNewBitmap(folder))) {
      await removeStaleFiles(folder, Infinity)
      return prune(folder, Infinity)
    }
    await mergeFiles(folder, packs)
    if (hasManyLooseObjects)
      await mergeFiles(folder, [], await listLooseFiles(folder.path, repo.objectFormat))
    return 0
  })
}

/** `work` returns the number of objects that it dropped. */
async function withFolder(
  repo: DiskRepository,
  options: MaintenanceOptions,
  work: (folder: ObjectFolder) => Promise<number>,
): Promise<CompactResult> {
  const folder = new ObjectFolder(repo, options)
  try {
    const dropped = await work(folder)
    await folder.updatePackList()
    return { packs: listPackFiles(folder.path).length, dropped, deleted: folder.deleted }
  } finally {
    await folder.repo.close()
  }
}

async function packAllRefs({ disk, repo, options }: ObjectFolder): Promise<void> {
  const { context } = disk
  if (!mayPackRefs(disk)) return
  if (disk.refStorage === 'files') await packRefs(context, repo.objects, options.signal)
  else await compactStack(context, `${context.commonDir}/reftable`, { mergesAll: true })
}

/** An object there may be reachable only through one that is absent, so none can be dropped. */
function isPartialClone({ path, repo }: ObjectFolder): boolean {
  const isPromisorKey = /^(?:extensions\.partialclone|remote\..*\.promisor)$/s
  return (
    repo.config.entries().some(({ key, value }) => isPromisorKey.test(key) && value !== 'false') ||
    listPackFiles(path).some(({ promisor }) => promisor)
  )
}

async function mergeUnpromised(folder: ObjectFolder): Promise<void> {
  const packs = listPackFiles(folder.path).filter(
    (pack) => !(pack.keep || pack.promisor || pack.mtimes),
  )
  await mergeFiles(folder, packs, await listLooseFiles(folder.path, folder.repo.objectFormat))
}

/** Only bare repositories are served, so only they need a fresh bitmap. */
async function needsNewBitmap(folder: ObjectFolder): Promise<boolean> {
  if (!folder.disk.context.isBare || isPartialClone(folder)) return false
  const open = await folder.packs()
  const files = listPackFiles(folder.path)
  const mayLackBitmap =
    files.some(({ keep }) => keep) ||
    statOf(`${folder.path}/info/alternates`) !== null ||
    folder.repo.config.getBoolean('repack.writeBitmaps') === false ||
    (await folder.repo.shallow()).size > 0
  let [covered, total] = [0, 0]
  for (const { path, keep, mtimes, bitmap, rev } of files) {
    const count = keep || mtimes ? 0 : (open.get(path)?.reader.index.count ?? 0)
    total += count
    // Where no bitmap is possible, the main pack is known by its reverse index.
    if (bitmap || (rev && mayLackBitmap)) covered = Math.max(covered, count)
  }
  return isRepackDue(covered, total - covered)
}

/** The milliseconds of `gc.pruneExpire`. It takes the usual forms of git's dates, not all. */
function graceInConfig(config: Config): number {
  const value = (config.get('gc.pruneExpire') ?? '2.weeks.ago').trim()
  if (/^(?:never|false)$/.test(value)) return Infinity
  if (/^(?:now|all)$/.test(value)) return 0
  const [, count, unit] = /^(\d+)[. ]*([a-z]+?)s?(?:[. ]+ago)?$/i.exec(value) ?? ['', '', '']
  const seconds = SECONDS_IN.get(unit.toLowerCase())
  if (seconds) return Number(count) * seconds * 1000
  const advice = "use 'never', 'now' or the form '2.weeks.ago', or give a grace period"
  throw new GitError('INVALID_CONFIG', `bad config value '${value}' for gc.pruneExpire: ${advice}`)
}
