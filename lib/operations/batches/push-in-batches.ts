// Splits a push into requests of at most `batchBytes`. History that does not fit goes ahead, oldest
// first, to temporary refs. So each real ref moves once, from its old id to its new one.
import { join } from 'node:path'
import { GitError } from '../../errors.js'
import { BATCH_REF_PREFIX, type Command } from '../../object/ref.js'
import { Capabilities } from '../../protocol/capabilities.js'
import type { PushStatus } from '../../protocol/report-status.js'
import { withTemporaryFolder } from '../../store/temporary-files.js'
import type { PushReport } from '../push-session.js'
import { causeOfFailure } from '../ref-result.js'
import { type Checkpoint, commitsOldestFirst, tipsOf } from './history.js'
import { type Batch, BatchSender, type BatchSettings, lineBytes } from './sender.js'

/** Hosts limit the refs of one push too, and take long over very many. */
const REFS_PER_REQUEST = 5000
/** A batch aims at this share of the size, because one that turns out too large is made again. */
const TARGET_FILL = 0.8
/** The most that a batch's count of commits grows over that of the one before. */
const MAX_GROWTH = 4

export interface BatchOutcome {
  report: PushReport
  /** The temporary refs that the remote refused to delete. */
  undeleted: (Required<Command> & PushStatus)[]
}

/** Sends the commands in their order, and then deletes all temporary refs, an earlier run's too. */
export function pushInBatches(
  commands: readonly Command[],
  settings: BatchSettings,
): Promise<BatchOutcome> {
  return withTemporaryFolder(async (folder) => {
    const push = new BatchedPush(settings, new BatchSender(settings, join(folder, 'pack')))
    const statuses = await push.sendAll(commands, settings.request.atomic)
    return { report: { statuses }, undeleted: await push.deleteTemporaryRefs() }
  })
}

class BatchedPush {
  /** The id of each temporary ref on the remote. */
  readonly #temporary = new Map<string, string>()

  constructor(
    private readonly settings: BatchSettings,
    private readonly sender: BatchSender,
  ) {
    for (const { name, hash } of settings.remote.refs)
      if (name.startsWith(BATCH_REF_PREFIX)) this.#temporary.set(name, hash)
  }

  async sendAll(commands: readonly Command[], atomic = false): Promise<PushStatus[]> {
    const { sender } = this
    // Half of each request is left for its pack.
    const groups = atomic && commands.length > 0 ? [commands] : split(commands, sender.room / 2)
    const statuses: PushStatus[][] = []
    for (const group of groups) statuses.push(await sender.send(await this.#prepare(group)))
    return statuses.flat()
  }

  async deleteTemporaryRefs(): Promise<BatchOutcome['undeleted']> {
    const deletions = [...this.#temporary].map(([name, from]) => ({ name, from, to: null }))
    const statuses = new Map((await this.sendAll(deletions)).map((status) => [status.name, status]))
    return deletions.flatMap((deletion) => {
      const status = statuses.get(deletion.name)
      return status && !status.ok ? { ...deletion, ...status } : []
    })
  }

  /** Returns the batch for the commands, after sending ahead the objects that do not fit in it. */
  async #prepare(commands: readonly Command[]): Promise<Batch> {
    const { sender } = this
    const { repo, remote, options, pack } = this.settings
    if (sender.roomAfter(commands) < 0)
      throw this.#tooLarge(commands.length > 1 ? 'the list of refs of an atomic push' : 'one ref')
    const whole = await sender.prepare(commands)
    if (whole) return whole

    new Capabilities(remote.server.capabilities).require('delete-refs', 'deleting temporary refs')
    const { signal, limits } = options
    const range = {
      want: sender.wantsOf(commands),
      have: sender.have,
      shallow: remote.server.shallow,
    }
    const walkOptions = { signal, limits, allowMissing: pack.allowMissing }
    await this.#sendAhead(await commitsOldestFirst(repo, range, walkOptions), 'commit')
    const rest = await sender.prepare(commands)
    if (rest) return rest

    // What is left is annotated tags, and the trees and blobs that tags point to.
    const tips = sender.wantsOf(commands).map((id) => ({ id, parents: [] }))
    await this.#sendAhead(tips, 'object')
    return { commands, bytes: 0, objects: 0 }
  }

  /** Pushes all the checkpoints to temporary refs. Each batch's size predicts the next one's. */
  async #sendAhead(checkpoints: readonly Checkpoint[], kind: string): Promise<void> {
    const { sender } = this
    let count = Math.ceil(checkpoints.length / 2)
    for (let start = 0; start < checkpoints.length;) {
      const chosen = checkpoints.slice(start, start + count)
      const commands = tipsOf(chosen).map((id) => ({ name: BATCH_REF_PREFIX + id, to: id }))
      const batch = commands.length <= REFS_PER_REQUEST && (await sender.prepare(commands))
      if (!batch) {
        if (chosen.length === 1) throw this.#tooLarge(`${kind} ${chosen[0].id} alone`)
        count = Math.ceil(chosen.length / 2)
        continue
      }
      throwIfRefused(await sender.send(batch))
      for (const { name, to } of commands) this.#temporary.set(name, to)
      start += chosen.length
      const growth = (TARGET_FILL * sender.roomAfter(commands)) / Math.max(batch.bytes, 1)
      count = Math.max(1, Math.round(chosen.length * Math.min(growth, MAX_GROWTH)))
    }
  }

  #tooLarge(what: string): GitError {
    const kept = `; what has arrived is kept under ${BATCH_REF_PREFIX} until a run in batches finishes`
    return new GitError(
      'LIMIT_EXCEEDED',
      `${what} does not fit in a batch of ${this.settings.batchBytes} bytes; raise batchBytes (--batch-size)${this.#temporary.size > 0 ? kept : ''}`,
    )
  }
}

/** Splits commands into groups of at most `bytes`. A group has at least one command. */
function* split(commands: readonly Command[], bytes: number): Iterable<Command[]> {
  let group: Command[] = []
  let used = 0
  for (const command of commands) {
    const size = lineBytes(command.name)
    if (group.length === REFS_PER_REQUEST || (group.length > 0 && used + size > bytes)) {
      yield group
      group = []
      used = 0
    }
    group.push(command)
    used += size
  }
  if (group.length > 0) yield group
}

function throwIfRefused(statuses: readonly PushStatus[]): void {
  const refused = causeOfFailure(statuses)
  if (!refused) return
  throw new GitError(
    'REJECTED',
    `the remote refused the batch ${refused.name} (${refused.reason ?? ''}); it must accept these commits, and refs under ${BATCH_REF_PREFIX}`,
  )
}
