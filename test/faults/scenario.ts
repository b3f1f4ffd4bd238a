// An operation on one kind of storage: where it starts, and a judge of what a failure leaves.
import { watchingDisk } from './disk.js'
import { cpSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { addCommits, emptyRepository, fsck, git, refsOf } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

// These load the library, which must find the disk already watched.
const { GitError } = await import('../../index.js')
const { operations } = await import('./operations.js')
const { storeAs, viewForGit } = await import('./storages.js')

const STALE = /'([^']+)'.*if none is running, remove that/

export const remoteRepository = emptyRepository()
git(remoteRepository, 'config', 'uploadpack.allowFilter', 'true')
addCommits(remoteRepository, 4)
for (const name of ['gone', 'packed']) git(remoteRepository, 'branch', name, 'main~1')

/** A copy of `remoteRepository` as it is now, with packed refs, a loose one that hides one of them, and reflogs. */
function replica(...flags) {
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
const [whole, shallow] = [replica(), replica('--depth=1')]
addCommits(remoteRepository, 2)
git(remoteRepository, 'branch', '-D', 'gone')
git(remoteRepository, 'branch', '-f', 'packed', 'main~1')
git(remoteRepository, 'tag', '-am.', 'new/tag', 'main')

function startOf(name, storage) {
  if (name === 'clone') return storage === 'blobs' ? storeAs(storage) : undefined
  // Going back leaves garbage to drop.
  if (name === 'compact') return storeAs(storage, whole, remoteRepository, whole)
  const source = name === 'deepening fetch' ? shallow : whole
  return storage === 'files' ? source : storeAs(storage, source)
}

function copyOf(dir, parent = scratch()) {
  const copy = join(parent, 'repo.git')
  if (dir && existsSync(dir)) cpSync(dir, copy, { recursive: true })
  return copy
}

const filesIn = (dir) =>
  existsSync(dir)
    ? readdirSync(dir, { recursive: true }).filter((path) => statSync(join(dir, path)).isFile())
    : []

/** Tells apart the states of a repository that matter: nobody reads a temporary file, a lock or a .keep. */
export const fileStateOf = (dir) =>
  filesIn(dir)
    .filter((path) => !/tmp_|\.new-|\.temp$/.test(path))
    .map((path) =>
      /\.(lock|keep)$/.test(path) ? path : `${path} ${statSync(join(dir, path)).size}`,
    )
    .sort()
    .join('\n')

const litter = (dir) =>
  filesIn(dir).filter((path) => /tmp_|\.new-|\.(?:temp|lock|keep)$/.test(path))

const refMap = (view) =>
  new Map(
    (view ? refsOf(view) : '')
      .split('\n')
      .filter(Boolean)
      .map((line) => line.split(' ').reverse()),
  )
const historyOf = (view) => git(view, 'log', '--all', '--format=%H %P %D')

/** Runs an operation undisturbed, and learns from that how to judge it. */
export async function prepareScenario(name, storage) {
  const start = await startOf(name, storage)
  const view = (dir) => viewForGit(storage, dir)

  /** Gives the operation's results, with whatever it has to complain of. */
  async function attempt(dir, route?) {
    try {
      const results = await operations[name]({ storage, dir, far: remoteRepository, ...route })
      return { results, complaints: results.flatMap(({ ok, reason }) => (ok ? [] : reason)) }
    } catch (error) {
      if (!(error instanceof GitError)) throw error
      return { results: [], complaints: [error.message] }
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
  const { complaints } = await watchingDisk(record, () => attempt(dir))
  if (complaints.length > 0) throw new Error(complaints[0])
  const goal = await view(dir)
  const [after, history] = [refMap(goal), historyOf(goal)]

  /** Throws unless `left` is sound, and holds each ref as it was, or as it was acknowledged to be. */
  function check(left, acknowledged) {
    fsck(left)
    const refs = refMap(left)
    for (const ref of new Set([...before.keys(), ...after.keys(), ...refs.keys()])) {
      const allowed = acknowledged.includes(ref) ? [after] : [before, after]
      if (!allowed.some((map) => map.get(ref) === refs.get(ref))) throw new Error(`${ref} is wrong`)
    }
  }

  /** Tries again, and does as the messages say. */
  async function finish(left) {
    for (let complaints; ({ complaints } = await attempt(left)).complaints.length > 0;) {
      const paths = complaints.map((text) => STALE.exec(text)?.[1])
      if (paths.includes(undefined)) throw new Error(`the next attempt failed: ${complaints}`)
      // That is the whole of an unfinished clone, so the rest would be a first attempt.
      if (paths[0] === left) return false
      for (const path of new Set(paths)) rmSync(path)
    }
    return true
  }

  const judged = new Set()
  /** Gives what is wrong with the repository that was left, if anything. */
  async function judge(left, results = []) {
    const acknowledged = results.flatMap((result) => (result.ok ? result.name : []))
    const state = `${fileStateOf(left)} ${acknowledged}`
    if (judged.has(state)) return []
    judged.add(state)
    try {
      const found = await view(left)
      if (found) check(found, acknowledged)
      const isWholeClone =
        name === 'clone' && refMap(found).size > 0 && !existsSync(join(left, 'clone.lock'))
      if (!isWholeClone && !(await finish(left))) return []
      const finished = await view(left)
      if (storage === 'blobs') fsck(finished)
      return historyOf(finished) === history ? [] : ['it falls short of the goal']
    } catch (error) {
      return [error.message]
    }
  }

  /** Judges what each failed attempt leaves, and gives the faults. `fail` ends by giving nothing. */
  async function faultsOf(fail, { parent, fewest = 5 } = {}) {
    const faults = []
    for (let step = 0; ; step++) {
      const dir = copyOf(start, parent)
      const outcome = await fail(dir, step)
      if (outcome) {
        const isFailedClone = !start && outcome.complaints.length > 0
        const left = isFailedClone && existsSync(dir) ? ['the folder'] : litter(dir)
        if (left.length > 0) faults.push(`step ${step} left ${left}`)
        for (const fault of await judge(dir, outcome.results)) faults.push(`step ${step}: ${fault}`)
      }
      rmSync(dir, { recursive: true, force: true })
      if (!outcome) return step > fewest ? faults : ['there were hardly any steps']
    }
  }

  const fresh = () => copyOf(start)
  /** For a fault whose states look like those judged already, but came about for real. */
  const forget = () => judged.clear()
  return { states, steps, fresh, attempt, judge, forget, faultsOf }
}
