// SIGKILL, a full disk and a cut connection, at each step of each operation that writes.
import { watchingDisk } from './disk.js'
import { cpSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import test from 'tape'
import { addCommits, emptyRepository, fsck, git, refsOf, run } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

// These load the library, which must find the disk already watched.
const { GitError } = await import('../../index.js')
const { operations } = await import('./operations.js')
const { ourDaemon, until } = await import('../support/our-servers.js')
const { listen } = await import('../support/servers.js')

const STALE = /'([^']+)'.*if none is running, remove that/

const far = emptyRepository()
git(far, 'config', 'uploadpack.allowFilter', 'true')
addCommits(far, 4)
for (const name of ['gone', 'packed']) git(far, 'branch', name, 'main~1')

/** A copy of `far` as it is now, with packed refs, a loose one that hides one of them, and reflogs. */
function replica(...flags) {
  const dir = join(scratch(), 'repo.git')
  git('.', 'clone', '--bare', '--template=', '--no-single-branch', ...flags, `file://${far}`, dir)
  git(dir, 'config', 'core.logAllRefUpdates', 'true')
  for (const key of ['filesRefLockTimeout', 'packedRefsTimeout'])
    git(dir, 'config', `core.${key}`, '0')
  git(dir, 'update-ref', 'refs/heads/gone', 'main')
  return dir
}
const [whole, shallow] = [replica(), replica('--depth=1')]
const starts = { fetch: whole, receive: whole, 'deepening fetch': shallow }
addCommits(far, 2)
git(far, 'branch', '-D', 'gone')
git(far, 'branch', '-f', 'packed', 'main~1')
git(far, 'tag', '-am.', 'new/tag', 'main')

function copyOf(dir) {
  const copy = join(scratch(), 'repo.git')
  if (dir && existsSync(dir)) cpSync(dir, copy, { recursive: true })
  return copy
}

const filesIn = (dir) =>
  existsSync(dir)
    ? readdirSync(dir, { recursive: true }).filter((path) => statSync(join(dir, path)).isFile())
    : []

/** Tells apart the states of a repository that matter: nobody reads a temporary file. */
const stateOf = (dir) =>
  filesIn(dir)
    .filter((path) => !/tmp_|\.new-/.test(path))
    .map((path) => (path.endsWith('.lock') ? path : `${path} ${statSync(join(dir, path)).size}`))
    .sort()
    .join('\n')

const refMap = (dir) =>
  new Map(
    refsOf(dir)
      .split('\n')
      .filter(Boolean)
      .map((line) => line.split(' ').reverse()),
  )
const historyOf = (dir) => `${git(dir, 'log', '--all', '--format=%H %P %D')}`

/** Runs an operation, and gives its results with whatever it has to complain of. */
async function attempt(name, dir, address = far) {
  try {
    const results = await operations[name](dir, address)
    return { results, complaints: results.flatMap(({ ok, reason }) => (ok ? [] : reason)) }
  } catch (error) {
    if (!(error instanceof GitError)) throw error
    return { results: [], complaints: [error.message] }
  }
}

/** Runs an operation undisturbed. Gives a copy of each state on the way, and a judge of such states. */
async function rehearse(name) {
  const dir = copyOf(starts[name])
  const before = starts[name] ? refMap(dir) : new Map()
  const states = new Map()
  let steps = 0
  const record = () => {
    const state = stateOf(dir)
    if (!states.has(state)) states.set(state, { step: steps, dir: copyOf(dir) })
    steps++
  }
  const { complaints } = await watchingDisk(record, () => attempt(name, dir))
  if (complaints.length > 0) throw new Error(complaints[0])
  const [after, history] = [refMap(dir), historyOf(dir)]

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
    for (let complaints; ({ complaints } = await attempt(name, left)).complaints.length > 0;) {
      const paths = complaints.map((text) => STALE.exec(text)?.[1])
      if (paths.includes(undefined)) throw new Error(`the next attempt failed: ${complaints}`)
      // That is the whole of an unfinished clone, so the rest would be a first attempt.
      if (paths[0] === left) return false
      for (const path of new Set(paths)) rmSync(path)
    }
    return true
  }

  const judged = new Set()
  async function judge(left, results = []) {
    const acknowledged = results.flatMap((result) => (result.ok ? result.name : []))
    const state = `${stateOf(left)} ${acknowledged}`
    if (judged.has(state)) return
    judged.add(state)
    const isRepository = existsSync(join(left, 'HEAD'))
    if (isRepository) check(left, acknowledged)
    const isWholeClone = name === 'clone' && isRepository && !existsSync(join(left, 'clone.lock'))
    if ((isWholeClone || (await finish(left))) && historyOf(left) !== history) {
      throw new Error('it falls short of the goal')
    }
  }
  return { states, judge }
}

const litter = (dir) => filesIn(dir).filter((path) => /tmp_|\.new-|\.lock$|\.keep$/.test(path))

/** Judges what each failed attempt leaves, and gives the faults. `fail` ends by giving nothing. */
async function faultsOf(name, judge, fail) {
  const faults = []
  for (let step = 0; ; step++) {
    const dir = copyOf(starts[name])
    const outcome = await fail(dir, step)
    if (!outcome) return step > 5 ? faults : ['there were hardly any steps']
    const { results, complaints } = outcome
    const isFailedClone = !starts[name] && complaints.length > 0
    const left = isFailedClone && existsSync(dir) ? ['the folder'] : litter(dir)
    if (left.length > 0) faults.push(`step ${step} left ${left}`)
    await judge(dir, results).catch((error) => faults.push(`step ${step}: ${error.message}`))
  }
}

/** A way to our daemon that breaks once `budget` bytes have passed, in either direction. */
const served = await ourDaemon()
const wire = { budget: Infinity, connections: 0 }
const proxyPort = await listen(
  createServer((near) => {
    const beyond = connect(served.port, '127.0.0.1')
    wire.connections++
    for (const [from, to] of [
      [near, beyond],
      [beyond, near],
    ]) {
      from.on('error', () => {}).on('close', () => to.end())
      from.setNoDelay().on('data', (chunk) => {
        to.write(chunk.subarray(0, Math.max(wire.budget, 0)))
        if ((wire.budget -= chunk.length) < 0) [near, beyond].forEach((socket) => socket.end())
      })
    }
  }),
)
const throughProxy = (dir) => `git://127.0.0.1:${proxyPort}${dir}`

for (const name of Object.keys(operations)) {
  let rehearsal

  test(`a ${name} that is killed at any step leaves what the next can finish`, async (t) => {
    const { states, judge } = (rehearsal = await rehearse(name))
    t.ok(states.size > 5, `${states.size} states`)

    // What a kill leaves is what the disk held at that moment, as one real kill shows.
    const [state, { step }] = [...states].at(-3)
    const dir = copyOf(starts[name])
    const program = join(import.meta.dirname, 'killed.js')
    t.equal((await run(process.execPath, [program, name, dir, far, step])).status, null)
    t.equal(stateOf(dir), state)

    const faults = []
    for (const left of [{ step, dir }, ...states.values()]) {
      await judge(left.dir).catch((error) => faults.push(`step ${left.step}: ${error.message}`))
    }
    t.same(faults, [])
  })

  test(`a ${name} that fills the disk at any step says so, and cleans up`, async (t) => {
    const unexplained = []
    const faults = await faultsOf(name, rehearsal.judge, async (dir, step) => {
      let count = 0
      const isFull = (needsSpace) => needsSpace && count++ >= step
      const outcome = await watchingDisk(isFull, () => attempt(name, dir))
      const { complaints } = outcome
      if (complaints.length > 0 && !/no space left/.test(complaints))
        unexplained.push(complaints[0])
      return count > step && outcome
    })
    t.same([...faults, ...unexplained], [])
  })

  test(`a ${name} that is cut off at any point changes all that it says, or nothing`, async (t) => {
    const faults = await faultsOf(name, rehearsal.judge, async (dir, step) => {
      Object.assign(wire, { budget: step * 131, connections: 0 })
      served.outcomes.length = 0
      const outcome = await (name === 'receive'
        ? attempt(name, throughProxy(dir))
        : attempt(name, dir, throughProxy(far)))
      await until(() => served.outcomes.length >= wire.connections || step < 2)
      return wire.budget < 0 && outcome
    })
    t.same(faults, [])
  })
}
