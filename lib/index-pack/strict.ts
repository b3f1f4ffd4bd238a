// The checks of `strict` that need the whole pack. `ObjectChecker` does those of single objects.
import { GitError } from '../errors.js'
import { applyPolicy, listWarnings, type PackCheck } from '../object/fsck/pack-check.js'
import type { FsckProblem, ReportProblem } from '../object/fsck/problems.js'
import type { GitObject, ObjectType } from '../object/id.js'
import type { LinkTable } from '../pack/indexer/link-table.js'
import type { PackReader } from '../pack/read/reader.js'
import type { Repository } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { TimeSlicer } from '../util/time-slicer.js'
import type { IndexPackOptions } from './options.js'
import { specialFiles } from './special-files.js'

type StrictOptions = IndexPackOptions & { check: PackCheck }

/** `reader` is the pack, unless `repo` has it already. */
export async function checkStrictly(
  reader: PackReader | undefined,
  links: LinkTable,
  repo: Repository | undefined,
  options: StrictOptions,
): Promise<void> {
  await checkExternalLinks(links, repo, options)
  await checkSpecialFiles(reader, links, repo, options)
  for (const warning of listWarnings(options.check)) {
    await attempt('onWarning', () => options.onWarning?.(warning))
  }
}

/** A promisor pack may link to objects that are missing. */
function isPromisor({ promisor }: StrictOptions): boolean {
  return promisor !== undefined && promisor !== false
}

/** Checks that each linked object outside the pack is in the repository, with the right type. */
async function checkExternalLinks(
  links: LinkTable,
  repo: Repository | undefined,
  options: StrictOptions,
): Promise<void> {
  const slicer = new TimeSlicer(options.signal)
  async function requireObject(id: string, type: ObjectType): Promise<void> {
    if (slicer.due) await slicer.yield()
    const found = await repo?.objects.info(id)
    if (found && found.type !== type) {
      throw new GitError('INVALID_OBJECT', `the pack treats the ${found.type} ${id} as a ${type}`)
    }
    if (found || isPromisor(options)) return
    throw new GitError(
      'MISSING_OBJECT',
      `the ${type} ${id} is in neither the pack nor the repository`,
    )
  }
  for (const { id, type } of links.externalObjects()) await requireObject(id, type)
  const shallow = new Set([...((await repo?.shallow()) ?? []), ...(options.shallow ?? [])])
  for (const { commit, parent } of links.missingParents()) {
    if (!shallow.has(commit)) await requireObject(parent, 'commit')
  }
}

async function checkSpecialFiles(
  reader: PackReader | undefined,
  links: LinkTable,
  repo: Repository | undefined,
  options: StrictOptions,
): Promise<void> {
  const slicer = new TimeSlicer(options.signal)
  for (const { name, maxBytes, check } of specialFiles) {
    for (let number = 0; number < links[name].size; number++) {
      const id = links[name].hex(number)
      const problems = new Set<FsckProblem>()
      const report: ReportProblem = (problem) => void problems.add(problem)
      const object = locate(id, reader, repo)
      const info = await object.info()
      if (!info && isPromisor(options)) continue
      if (info?.type !== 'blob') report(`${name}Blob`)
      else if (info.size > maxBytes) report(`${name}Large`)
      else {
        const blob = await object.read()
        if (blob) check(blob.data, report)
      }
      applyPolicy(options.check, `.${name}`, Buffer.from(id, 'hex'), problems)
      if (slicer.due) await slicer.yield()
    }
  }
}

interface LocatedObject {
  info(): MaybePromise<{ type: ObjectType; size: number } | null | undefined>
  read(): MaybePromise<GitObject | null | undefined>
}

/** Reads an object from the pack if it is there, and otherwise from the repository. */
function locate(id: string, reader?: PackReader, repo?: Repository): LocatedObject {
  const position = reader?.index.findHex(id) ?? -1
  if (!reader || position < 0)
    return { info: () => repo?.objects.info(id), read: () => repo?.objects.read(id) }
  const offset = reader.index.offset(position)
  return { info: () => reader.info(offset), read: () => reader.read(offset) }
}
