// An operation on one kind of storage: its initial state, and checks of what a failure leaves.
import { watchingDisk } from './disk.js'
import { cpSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { addCommits, emptyRepository, fsck, git, refsOf } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

// These load the library, so disk.ts must have wrapped `fs` before them.
const { GitError } = await import('../../index.js')
const { operations } = await import('./operations.js')
const { storeAs, viewForGit } = await import('./storages.js')

const STALE = /'([^']+)'.*if none is running, remove that/

export const remoteRepository = emptyRepository()
git(remoteRepository, 'config', 'uploadpack.allowFilter', 'true')
addCommits(remoteRepository, 4)
for (const name of ['gone', 'packed']) git(remoteRepository, 'branch', name, 'main~1')

/**
 * A copy of `remoteRepository` as it is now, with packed refs, a loose one that hides one of them,
 * and reflogs.
 */
function copyOfRemote(...flags) {
  const dir = join(scratch(), 'repo.git')
  git(
    '.',
    'clone',
    '--bare',
    '--template=',
    '--no-single-branch',
    ...flags,
    `file://${remoteRepository}`,
    dir,
  )
  git(dir, 'config', 'core.logAllRefUpdates', 'true')
  for (const key of ['filesRefLockTimeout', 'packedRefsTimeout'])
    git(dir, 'config', `core.${key}`, '0')
  git(dir, 'update-ref', 'refs/heads/gone', 'main')
  return dir
}
const [whole, shallow] = [copyOfRemote(), copyOfRemote('--depth=1')]
addCommits(remoteRepository, 2)
git(remoteRepository, 'branch', '-D', 'gone')
git(remoteRepository, 'branch', '-f', 'packed', 'main~1')
git(remoteRepository, 'tag', '-am.', 'new/tag', 'main')

/** Several packs, loose objects and refs, and garbage both packed and loose. */
const withGarbage = copyOf(whole)
addCommits(withGarbage, 1, { branch: 'dropped', from: 'refs/heads/main' })
git(withGarbage, 'repack', '-dq')
addCommits(withGarbage, 1)
git(withGarbage, 'branch', '-D', 'dropped')

function withSmallPacks() {
  const dir = copyOf(whole)
  for (let count = 0; count < 3; count++) {
    addCommits(dir, 1)
    git(dir, 'repack', '-dq')
  }
  git(dir, 'config', 'gc.autoPackLimit', '2')
  return dir
}

function startOf(name, storage) {
  if (name === 'merge') return withSmallPacks()
  if (name === 'clone') return storage === 'blobs' ? storeAs(storage) : undefined
  // Going back leaves garbage to drop.
  if (name === 'compact' && storage === 'files') return withGarbage
  if (name === 'compact') return storeAs(storage, whole, remoteRepository, whole)
  const source = name === 'deepening fetch' ? shallow : whole
  return storage === 'files' ? source : storeAs(storage, source)
}

function copyOf(dir, parent = scratch()) {
  const copy = join(parent, 'repo.git')
  // The ages of packs decide the order of a compaction's steps.
  if (dir && existsSync(dir)) cpSync(dir, copy, { recursive: true, preserveTimestamps: true })
  return copy
}

const filesIn = (dir) =>
  existsSync(dir)
    ? readdirSync(dir, { recursive: true }).filter((path) => statSync(join(dir, path)).isFile())
    : []

/**
 * A key for a repository's state. It omits temporary files, and the sizes of locks and .keep files.
 */
export const fileStateOf = (dir) =>
  filesIn(dir)
    .filter((path) => !/tmp_|\.new-|\.temp$/.test(path))
    .map((path) =>
      /\.(lock|keep|pid)$/.test(path) ? path : `${path} ${statSync(join(dir, path)).size}`,
    )
    .sort()
    .join('\n')

const leftoverFiles = (dir) =>
  filesIn(dir).filter((path) => /tmp_|\.new-|\.(?:temp|lock|keep)$/.test(path))

const refMap = (view) =>
  new Map(
    (view ? refsOf(view) : '')
      .split('\n')
      .filter(Boolean)
      .map((line) => line.split(' ').reverse()),
  )
const historyOf = (view) => git(view, 'log', '--all', '--format=%H %P %D')

/**
 * Runs an operation without faults, and records the states that failed runs are checked against.
 */
export async function prepareScenario(name, storage) {
  const start = await startOf(name, storage)
  const view = (dir) => viewForGit(storage, dir)

  /** Returns the operation's results and its error messages. */
  async function attempt(dir, route?) {
    try {
      const results = await operations[name]({ storage, dir, remote: remoteRepository, ...route })
      return { results, errors: results.flatMap(({ ok, reason }) => (ok ? [] : reason)) }
    } catch (error) {
      if (!(error instanceof GitError)) throw error
      return { results: [], errors: [error.message] }
    }
  }

  const dir = copyOf(start)
  const before = refMap(await view(dir))
  /** A copy of each state on the way. */
  const states = new Map()
  let steps = 0
  const record = () => {
    const state = fileStateOf(dir)
    if (!states.has(state)) states.set(state, { step: steps, dir: copyOf(dir) })
    steps++
  }
  const { errors } = await watchingDisk(record, () => attempt(dir))
  if (errors.length > 0) throw new Error(errors[0])
  const goal = await view(dir)
  const [after, history] = [refMap(goal), historyOf(goal)]

  /**
   * Throws unless `left` passes fsck, and holds each ref as it was, or as it was acknowledged to
   * be.
   */
  function check(left, acknowledged) {
    fsck(left)
    const refs = refMap(left)
    for (const ref of new Set([...before.keys(), ...after.keys(), ...refs.keys()])) {
      const allowed = acknowledged.includes(ref) ? [after] : [before, after]
      if (!allowed.some((map) => map.get(ref) === refs.get(ref))) throw new Error(`${ref} is wrong`)
    }
  }

  /** Runs the operation again, and removes the stale files that its error messages name. */
  async function finish(left) {
    for (let errors; ({ errors } = await attempt(left)).errors.length > 0;) {
      const paths = errors.map((text) => STALE.exec(text)?.[1])
      if (paths.includes(undefined)) throw new Error(`the next attempt failed: ${errors}`)
      // That is the whole of an unfinished clone, so the rest would be a first attempt.
      if (paths[0] === left) return false
      for (const path of new Set(paths)) rmSync(path)
    }
    return true
  }

  const checkedStates = new Set()
  /** Returns what is wrong with the repository that was left, if anything. */
  async function findFaults(left, results = []) {
    const acknowledged = results.flatMap((result) => (result.ok ? result.name : []))
    const state = `${fileStateOf(left)} ${acknowledged}`
    if (checkedStates.has(state)) return []
    checkedStates.add(state)
    try {
      const found = await view(left)
      if (found) check(found, acknowledged)
      const isWholeClone =
        name === 'clone' && refMap(found).size > 0 && !existsSync(join(left, 'clone.lock'))
      if (!isWholeClone && !(await finish(left))) return []
      const finished = await view(left)
      if (storage === 'blobs') fsck(finished)
      return historyOf(finished) === history
        ? []
        : ['its history differs from that of a run without faults']
    } catch (error) {
      return [error.message]
    }
  }

  /** Calls `fail` for each step until it returns nothing. Returns the faults in what was left. */
  async function faultsOf(fail, { parent, fewest = 5 } = {}) {
    const faults = []
    for (let step = 0; ; step++) {
      const dir = copyOf(start, parent)
      const outcome = await fail(dir, step)
      if (outcome) {
        const isFailedClone = !start && outcome.errors.length > 0
        const left = isFailedClone && existsSync(dir) ? ['the folder'] : leftoverFiles(dir)
        if (left.length > 0) faults.push(`step ${step} left ${left}`)
        for (const fault of await findFaults(dir, outcome.results))
          faults.push(`step ${step}: ${fault}`)
      }
      rmSync(dir, { recursive: true, force: true })
      if (!outcome) return step > fewest ? faults : ['there were hardly any steps']
    }
  }

  const fresh = () => copyOf(start)
  /** Lets states be checked again, when a real fault produces those that a simulated one did. */
  const clearChecked = () => checkedStates.clear()
  return { states, steps, fresh, attempt, findFaults, clearChecked, faultsOf }
}
