import { type FileHandle, open } from 'node:fs/promises'
import { throwIfAborted } from '../errors.js'
import { PackIndex } from '../pack/idx.js'
import { buildIndex, type IndexedPack } from '../pack/indexer/build-index.js'
import type { FindBase } from '../pack/indexer/fix-thin.js'
import type { IndexerSettings } from '../pack/indexer/object-checker.js'
import { fileSource } from '../pack/read/byte-source.js'
import { PackCache } from '../pack/read/cache.js'
import { PackReader } from '../pack/read/reader.js'
import { threadsInConfig } from '../store/config/settings.js'
import { createIncomingPack, type IncomingPack, type Repository } from '../store/repository.js'
import type { NextChunk } from '../util/reader.js'
import { encodePath } from '../util/text.js'
import { checkDuplicates, compareWithStored } from './collisions.js'
import type { IndexPackOptions } from './options.js'
import { runUserCheck } from './user-check.js'

interface CheckedPack extends IndexedPack {
  /** The ids in the pack that the repository had before. */
  alreadyStored: readonly string[]
  /** The checks of `strict` that were left for later because of `isPartOfSet`. */
  finishChecks?: (signal?: AbortSignal) => Promise<void>
}

/** Adds a pack to a repository, unless it has no objects. Returns null if `input` is empty. */
export async function addPack(
  repo: Repository,
  input: NextChunk,
  settings: IndexerSettings,
  options: IndexPackOptions,
): Promise<(CheckedPack & { kept: boolean }) | null> {
  const slot = await createIncomingPack(repo)
  let isCommitted = false
  try {
    const file = await open(encodePath(slot.path), 'wx+', 0o444)
    const pack = await indexFile(
      { file, path: slot.path, input, repo, slot },
      settings,
      options,
    ).finally(() => file.close())
    if (!pack || pack.objects === 0) return pack && { ...pack, kept: false }
    throwIfAborted(options.signal)
    const keep = markerFileText(options.keep)
    const promisor = markerFileText(options.promisor)
    const { kept } = await slot.commit({
      checksum: pack.checksum,
      index: pack.index,
      keep,
      promisor,
      threads: options.threads,
    })
    isCommitted = true
    return { ...pack, kept }
  } finally {
    if (!isCommitted) await slot.discard()
  }
}

export interface PackFile {
  file: FileHandle
  path: string
  /** The bytes to write to it, unless it holds them already. */
  input?: NextChunk
  /** The repository that supplies a thin pack's bases, and the objects that the pack links to. */
  repo?: Repository
  /** The pack's pending place in `repo`. It lists the pack's objects that are already stored. */
  slot?: IncomingPack
}

/** Indexes a pack and runs the checks that need all of it. */
export async function indexFile(
  { file, path, input, repo, slot }: PackFile,
  settings: IndexerSettings,
  options: IndexPackOptions,
): Promise<CheckedPack | null> {
  const { fixThin = true } = options
  const { check } = settings
  const findBase = repo && input && fixThin ? thinPackBases(repo, settings, options) : undefined
  const threads = options.threads ?? (repo && threadsInConfig(repo.config))
  const pack = await buildIndex(file, settings, { ...options, path, input, findBase, threads })
  if (!pack) return null
  const reader = new PackReader(
    fileSource(file, 'the new pack', (await file.stat()).size),
    new PackIndex(pack.index, settings.format, 'of the new pack'),
    { cache: PackCache.ofSize(), limits: settings.limits },
  )
  await checkDuplicates(reader, options)
  // A thin pack's appended bases start where its original trailer was.
  const range = { basesOffset: pack.bytes - reader.index.idLength, signal: options.signal }
  const alreadyStored = (await slot?.existingIds(reader.index)) ?? []
  if (repo) await compareWithStored(reader, alreadyStored, repo.objects, range)
  const { links } = pack
  let finishChecks: CheckedPack['finishChecks']
  if (check && links) {
    const { checkStrictly } = await import('./strict.js')
    if (options.isPartOfSet?.())
      finishChecks = (signal) =>
        checkStrictly(undefined, links, repo, { ...options, check, signal })
    else await checkStrictly(reader, links, repo, { ...options, check })
  }
  await runUserCheck(reader, options, range)
  return { ...pack, alreadyStored, finishChecks }
}

/** Reads from the repository the bases with which `completeThinPack` completes a thin pack. */
function thinPackBases(
  repo: Repository,
  { check }: IndexerSettings,
  { mayUseBase = () => true }: IndexPackOptions,
): FindBase {
  return async (id) => {
    const base = (await mayUseBase(id)) ? await repo.objects.read(id) : null
    // As in git, an object that is already stored is exempt from the fsck checks.
    if (base) check?.storedBase.set(Buffer.from(id, 'hex'))
    return base
  }
}

/** The content of a `.keep` or `.promisor` file, if there is to be one. */
export function markerFileText(option: boolean | string | undefined): string | undefined {
  if (option === undefined || option === false) return undefined
  return option === true || option === '' ? '' : option.replace(/\n?$/, '\n')
}
