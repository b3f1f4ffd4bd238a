import { GitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { isId } from '../../object/id.js'
import { type Command, isRefName, type Status } from '../../object/ref.js'
import { checkArgument } from '../../util/check-options.js'
import { andThen, isPromise, type MaybePromise } from '../../util/maybe-promise.js'
import { sortAsync } from '../../util/sort.js'
import { each, filtered, TimeSlicer } from '../../util/time-slicer.js'
import type { UpdateOptions } from '../repository.js'
import { NameConflicts } from './conflicts.js'
import { NO_SYMREFS, type PeeledObject, peelObject, resolveRef } from './resolve.js'
import { byName } from './sorted-batches.js'
import type { RefChange, RefContext, RefTransaction } from './storage.js'

/** One command, and what the checks have found out about it. `reason` is set once it has failed. */
interface Update {
  command: Command
  /** The ref that changes: the command's, or the one at the end of `symrefs`. */
  name: string
  symrefs: readonly string[]
  from: string | null
  to: string | null
  target: PeeledObject | null
  reason: string | undefined
}

/** A longer name fits neither a path nor a reftable's block. */
const MAX_NAME_BYTES = 3900
/** Updates between two checks of the time slice. Each may take a lock: a few system calls. */
const CLOCK_INTERVAL = 16

/**
 * Compare-and-swap of many refs, by git's rules. `prepare` runs just before they are written, and
 * only if some command has passed every check.
 */
export async function updateRefs(
  context: RefContext,
  commands: readonly Command[],
  options: UpdateOptions = {},
  prepare?: () => Promise<void>,
): Promise<Status[]> {
  checkArgument('the commands', commands, 'list')
  if (commands.length === 0) return []
  for (;;) {
    const updates = await checkCommands(context, commands)
    let transaction: RefTransaction | undefined
    try {
      transaction = await context.storage.begin(options.isOnlyWriter ? Infinity : updates.length)
      const sorted = await lockAndCompare(transaction, updates, context.limits)
      await checkNames(transaction, sorted)
      const failed = await filtered(updates, new TimeSlicer(), ({ reason }) => reason !== undefined)
      if (failed.length >= (options.atomic ? 1 : updates.length)) {
        return await statusesOf(updates, () => 'atomic transaction failed')
      }
      const changes = await changesOf(transaction, sorted, options)
      await prepare?.()
      const failures = await transaction.commit(changes, options.identity)
      if (failures !== 'retry') return await statusesOf(updates, (name) => failures.get(name))
    } catch (error) {
      if (!(error instanceof GitError && error.code === 'LOCKED')) throw error
      return await statusesOf(updates, () => error.message)
    } finally {
      await transaction?.release()
    }
  }
}

/** Runs a check on each update that has not failed yet. A problem fails only that update. */
async function checkEach(
  updates: readonly Update[],
  findProblem: (update: Update) => MaybePromise<string | undefined>,
): Promise<void> {
  const slicer = new TimeSlicer()
  for (let at = 0; at < updates.length; at++) {
    if (at % CLOCK_INTERVAL === 0 && slicer.due) await slicer.yield()
    const update = updates[at]
    try {
      const problem = update.reason ?? findProblem(update)
      update.reason = isPromise(problem) ? await problem : problem
    } catch (error) {
      if (!(error instanceof GitError)) throw error
      update.reason = error.message
    }
  }
}

/** The checks that need no lock: the name, and the object. */
async function checkCommands(context: RefContext, commands: readonly Command[]): Promise<Update[]> {
  const updates: Update[] = []
  await each(commands, new TimeSlicer(), (command) => {
    const { name } = command
    const to = command.to?.toLowerCase() ?? null
    updates.push({
      command,
      name,
      symrefs: NO_SYMREFS,
      from: null,
      to,
      target: null,
      reason: undefined,
    })
  })
  const targets = new Map<string, PeeledObject | null>()
  async function findTarget(update: Update, id: string): Promise<string | undefined> {
    if (!isId(id, context.objectFormat)) return `'${id}' is not a ${context.objectFormat} id`
    update.target = await peelObject(context, id)
    targets.set(id, update.target)
    return update.target ? undefined : `missing object ${id}`
  }
  await checkEach(updates, (update) => {
    const { name, to } = update
    if (!isRefName(name)) return 'not a valid ref name'
    // Splitting a million names takes a while, and a short one cannot have too many parts.
    if (name.length > context.limits.refDepth) {
      checkLimit(context.limits, 'refDepth', name.split('/').length, 'parts in the name')
    }
    if (to === null) return undefined
    if (Buffer.byteLength(name) > MAX_NAME_BYTES)
      return `a name may have at most ${MAX_NAME_BYTES} bytes`
    update.target = targets.get(to) ?? null
    return update.target ? undefined : findTarget(update, to)
  })
  return updates
}

/** Locks each ref and checks its value. Returns the updates sorted by the ref that they change. */
async function lockAndCompare(
  transaction: RefTransaction,
  updates: Update[],
  limits: Limits,
): Promise<Update[]> {
  const lockAndRead: RefTransaction['read'] = (name) =>
    andThen(transaction.lock?.(name), () => transaction.read(name))
  // Locking in name order prevents deadlock between writers.
  const sorted = await sortAsync(updates, byName)
  const redirected: Update[] = []
  await checkEach(sorted, (update) =>
    andThen(resolveRef(update.name, lockAndRead, limits), ({ name, value, symrefs }) => {
      if (symrefs.length > 0) redirected.push(update)
      update.name = name
      update.symrefs = symrefs
      update.from = value?.hash ?? null
      return checkValues(update)
    }),
  )
  return redirected.length > 0 ? sortAsync(sorted, byName) : sorted
}

function checkValues({ command, name, from, to, target }: Update): string | undefined {
  const expected = command.from === undefined ? from : (command.from?.toLowerCase() ?? null)
  if (expected !== from) {
    if (expected === null) return 'already exists'
    return `${from ? `is at ${from}` : 'does not exist'} but expected ${expected}`
  }
  if (name === 'HEAD' && to === null) return 'HEAD cannot be deleted'
  const needsCommit = name === 'HEAD' || name.startsWith('refs/heads/')
  if (needsCommit && target && target.type !== 'commit') {
    return `a branch must point to a commit, not a ${target.type}`
  }
  return undefined
}

async function checkNames(transaction: RefTransaction, sorted: readonly Update[]): Promise<void> {
  const deleted: string[] = []
  let previous: string | undefined
  await checkEach(sorted, ({ name, to }) => {
    if (name === previous) return `more than one command changes ${name}`
    previous = name
    if (to === null) deleted.push(name)
    return undefined
  })
  const conflicts = new NameConflicts(transaction, deleted)
  await checkEach(sorted, ({ name, from, to }) => (to && !from ? conflicts.claim(name) : undefined))
}

async function changesOf(
  transaction: RefTransaction,
  sorted: readonly Update[],
  { message: describe = '' }: UpdateOptions,
): Promise<RefChange[]> {
  const head = await transaction.read('HEAD')
  const branch = head && 'target' in head ? head.target : undefined
  const changes: RefChange[] = []
  const logged = new Map<string, RefChange>()
  await each(sorted, new TimeSlicer(), ({ command, name, symrefs, from, to, target, reason }) => {
    if (reason || from === to) return
    const message = typeof describe === 'string' ? describe : describe(command)
    changes.push({ name, value: target?.value ?? null, from, to, message })
    for (const link of name === branch ? ['HEAD', ...symrefs] : symrefs) {
      logged.set(link, { name: link, from, to, message })
    }
  })
  return logged.size > 0 ? sortAsync([...logged.values()].concat(changes), byName) : changes
}

async function statusesOf(
  updates: readonly Update[],
  fallbackReason: (name: string) => string | undefined,
): Promise<Status[]> {
  const statuses: Status[] = []
  await each(updates, new TimeSlicer(), (update) => {
    const { name } = update.command
    const reason = update.reason ?? fallbackReason(update.name)
    statuses.push(reason ? { name, ok: false, reason } : { name, ok: true })
  })
  return statuses
}
