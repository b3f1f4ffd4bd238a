import { mkdtemp } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { GitError, toGitError } from '../../errors.js'
import type { Limits } from '../../limits.js'
import { parseCommitSummary } from '../../object/commit.js'
import type { GitObject, ObjectFormat } from '../../object/id.js'
import { parseTagSummary } from '../../object/tag.js'
import { TreeCursor } from '../../object/tree.js'
import { initRepository } from '../../store/disk/init.js'
import type { NewObject, Repository } from '../../store/repository.js'
import { markTemporary, removeTemporaryAsync } from '../../store/temporary-files.js'
import { ignore } from '../../util/callbacks.js'
import { TimeSlicer } from '../../util/time-slicer.js'

/**
 * Objects that have been written for a remote. They wait for a push in a temporary repository. Those
 * of a quarantine include what its `base` had when it was opened.
 */
export class NewObjects {
  /** Where the objects can be read. Undefined until there is one. */
  repo?: Repository
  readonly #ids: Set<string>
  #opening?: Promise<Repository>
  #dir?: string
  #isClosed = false

  constructor(
    private readonly settings: { objectFormat: ObjectFormat; limits: Limits },
    base?: NewObjects,
  ) {
    this.repo = base?.repo
    this.#ids = new Set(base && base.#ids)
  }

  checkOpen(): void {
    if (!this.#isClosed) return
    throw new GitError('INVALID_ARGUMENT', 'the repository has been closed; open it again')
  }

  has(id: string): boolean {
    return this.#ids.has(id)
  }

  async write(object: NewObject): Promise<string> {
    this.checkOpen()
    const id = await (await this.#open()).objects.write(object)
    this.#ids.add(id)
    return id
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.#ids.clear()
    await this.#opening?.then((repo) => repo.close(), ignore)
    if (this.#dir) await removeTemporaryAsync(this.#dir)
  }

  async #open(): Promise<Repository> {
    this.#opening ??= this.repo?.quarantine() ?? this.#init()
    this.repo = await this.#opening
    return this.repo
  }

  async #init(): Promise<Repository> {
    try {
      this.#dir = await mkdtemp(join(tmpdir(), 'git-duplex-'))
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', 'cannot make a temporary folder; set TMPDIR')
    }
    markTemporary(this.#dir)
    return initRepository(this.#dir, { ...this.settings, initialBranch: 'main' })
  }
}

/** The objects that `tips` reach through new objects alone. The remote must have the others. */
export async function reachableAmong(
  repo: Repository,
  tips: readonly string[],
  isNew: (id: string) => boolean,
): Promise<string[]> {
  const slicer = new TimeSlicer()
  const found = new Set(tips.filter(isNew))
  for (const id of found) {
    if (slicer.due) await slicer.yield()
    if ((await repo.objects.info(id))?.type === 'blob') continue
    const object = await repo.objects.read(id)
    for (const link of object ? linksOf(object, repo.objectFormat) : []) {
      if (isNew(link)) found.add(link)
    }
  }
  return [...found]
}

function* linksOf({ type, data }: GitObject, format: ObjectFormat): Iterable<string> {
  if (type === 'tag') yield parseTagSummary(data, format).object
  else if (type === 'commit') {
    const { tree, parents } = parseCommitSummary(data, format)
    yield* [tree, ...parents]
  } else {
    for (const cursor = new TreeCursor(data, format); cursor.next();)
      if (cursor.type) yield cursor.id
  }
}
