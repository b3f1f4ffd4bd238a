// One random sequence of operations, run by git and by us at either end.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { clone, fetch, GitError, openRepository, push } from '../../index.js'
import { emptyRepository, gitBytes } from '../support/git.js'
import { deepensFromWants } from '../support/git-version.js'
import { ourDaemon, ourHttp } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { fileTextOf } from '../support/side-by-side.js'
import { movesBoundary, undoFalseRefusals } from './false-refusals.js'
import { randomSource, writeRandomCommit, writeFile, writeHistory } from './history.js'
import { listeningDaemon, runGit } from './shell.js'

const servers = {
  git: { socket: listeningDaemon, http: await gitHttp() },
  us: { socket: await ourDaemon({ log: undefined }), http: await ourHttp({ log: undefined }) },
}
const template = emptyRepository()
for (const name of ['hooks', 'info', 'branches', 'description'])
  rmSync(join(template, name), { recursive: true, force: true })
gitBytes(template, ['config', 'receive.autogc', 'false'])
const branches = ['main', 'one', 'two', 'x/y'].map((name) => `refs/heads/${name}`)
const tags = ['t1', 't2', 't3'].map((name) => `refs/tags/${name}`)

/** Each step has its arguments for git, and its options for us. */
function plan(random, { commits, taggable }, isHttp) {
  const maybe = (percent, flag, options) => (random.chance(percent) ? [[flag, options]] : [])
  const step = (verb, choices, refspecs = []) => ({
    verb,
    refspecs,
    flags: choices.map(([flag]) => flag),
    options: Object.assign({}, ...choices.map(([, options]) => options)),
  })
  const upstream = (percent, recent) => ({
    verb: 'upstream',
    refs: Object.fromEntries([
      ['refs/heads/main', random.pick(recent)],
      ...branches
        .slice(1)
        .filter(() => random.chance(percent))
        .map((name) => [name, random.chance(25) ? null : random.pick(commits)]),
      ...tags.filter(() => random.chance(percent)).map((name) => [name, random.pick(taggable)]),
    ]),
  })
  const depth = () => 1 + random.below(4)
  const cut = (n) => [`--depth=${n}`, { depth: n }]
  const fetchStep = () => {
    const n = depth()
    const boundary = random.pick([
      [],
      [],
      [],
      [cut(n)],
      [[`--deepen=${n}`, { depth: n, deepenRelative: true }]],
      [['--unshallow', { unshallow: true }]],
    ])
    // Over HTTP in version 0, git misses the tags that a deepening brings within reach.
    const tagModes = [
      [['--tags', { tags: true }]],
      [['--no-tags', { tags: false }]],
      ...(isHttp ? [] : [[], [], []]),
    ]
    const refspec = random.pick([
      '+refs/heads/*:refs/heads/*',
      'refs/heads/*:refs/heads/*',
      '+refs/heads/*:refs/remotes/o/*',
      '+refs/*:refs/*',
      '+main:main',
    ])
    return step(
      'fetch',
      [...boundary, ...random.pick(tagModes), ...maybe(40, '--prune', { prune: true })],
      [refspec],
    )
  }
  const pushStep = () => {
    const refspec = random.pick([
      'work',
      `work:${random.pick(branches)}`,
      `:${random.pick(branches.slice(1))}`,
      'refs/heads/*:refs/heads/*',
      'work:refs/tags/t4',
    ])
    return step(
      'push',
      [...maybe(40, '--force', { force: true }), ...maybe(20, '--atomic', { atomic: true })],
      [refspec],
    )
  }

  const steps = [
    upstream(70, commits.slice(commits.length >> 2, (commits.length >> 1) + 1)),
    step('clone', [
      ...maybe(40, ...cut(depth())),
      ...random.pick([
        [],
        [['--single-branch', { singleBranch: true }]],
        [['--no-single-branch', { singleBranch: false }]],
      ]),
    ]),
  ]
  for (let count = 2 + random.below(3); count > 0; count--) {
    if (random.chance(60)) steps.push(upstream(35, commits.slice(commits.length >> 1)))
    if (random.chance(65)) steps.push(fetchStep())
    else steps.push({ verb: 'work', seed: random.below(1e9) }, pushStep())
  }
  return steps
}

async function withRepository(dir, action) {
  const repo = await openRepository(dir)
  return action(repo).finally(() => repo.close())
}

/** Each returns whether all of the step succeeded. */
const clients = {
  async git({ verb, flags, refspecs }, url, dir, version) {
    const settings = [`protocol.version=${version}`, 'maintenance.auto=false', 'gc.auto=0'].flatMap(
      (setting) => ['-c', setting],
    )
    const args =
      verb === 'clone'
        ? ['clone', '--bare', '--template=', ...flags, url, dir]
        : ['-C', dir, verb, ...flags, url, ...refspecs]
    const { status, output } = await runGit(...settings, ...args)
    if (status === 1 && flags.some(movesBoundary) && (await undoFalseRefusals(dir, output))) {
      // The tags are not fetched yet.
      const rest = flags.filter((flag) => !movesBoundary(flag))
      return clients.git({ verb, flags: rest, refspecs }, url, dir, version)
    }
    return { ok: status === 0, output: output.join(' / ') }
  },
  async us({ verb, options, refspecs }, url, dir, version) {
    try {
      if (verb === 'clone')
        return { ok: !(await (await clone(url, dir, { ...options, version })).close()) }
      const results = await withRepository(dir, (repo) =>
        ({ fetch, push })[verb](repo, url, { ...options, refspecs, version }),
      )
      return {
        ok: results.every((result) => result.ok),
        output: results.map((result) => result.reason).join(' '),
      }
    } catch (error) {
      if (!(error instanceof GitError)) throw error
      return { ok: false, output: error.message }
    }
  },
}

/** git reads every reachable object's links here, and fails on any that is missing. */
async function stateOf(dir) {
  const { output } = await runGit('-C', dir, 'rev-list', '--all', '--objects', '--no-object-names')
  const reachable = new Set(output)
  const shallow = [...new Set(fileTextOf(dir, 'shallow').split('\n'))].filter((id) =>
    reachable.has(id),
  )
  const { output: refs } = await runGit('-C', dir, 'show-ref', '--head')
  return { refs, shallow: shallow.sort(), objects: output.sort() }
}

async function runSequence(steps, start, client, server, version) {
  const root = scratch()
  const [local, remote] = ['local.git', 'remote.git'].map((name) => join(root, name))
  cpSync(start, remote, { recursive: true })
  const [outcomes, log] = [[], []]
  for (const step of steps) {
    if (step.verb === 'upstream') {
      for (const [name, id] of Object.entries(step.refs)) {
        if (id) writeFile(join(remote, name), `${id}\n`)
        else await withRepository(remote, (repo) => repo.refs.update([{ name, to: null }]))
      }
    } else if (step.verb === 'work') {
      const random = randomSource(step.seed)
      const main = await withRepository(local, (repo) => repo.refs.get('refs/heads/main'))
      writeFile(
        join(local, 'refs/heads/work'),
        `${writeRandomCommit(local, random, [main.hash], 1_600_000_000 + random.below(20_000))}\n`,
      )
    } else {
      const { ok, output } = await clients[client](step, server.url(remote), local, version)
      outcomes.push(ok)
      log.push(`${step.verb} ${[...step.flags, ...step.refspecs].join(' ')}: ${ok ? 'ok' : output}`)
      if (!ok && step.verb === 'clone') break
    }
  }
  const state = { outcomes, local: await stateOf(local), remote: await stateOf(remote) }
  rmSync(root, { recursive: true })
  return { state, log }
}

/** Returns a description of each way in which a pairing differed from git with git. */
export async function differences(seed) {
  const random = randomSource(seed)
  const start = join(scratch(), 'start.git')
  cpSync(template, start, { recursive: true })
  const history = writeHistory(start, random)
  const tips = [...history.commits, ...history.taggable]
  // The server has all later objects from the start, under no ref; sometimes with a bitmap.
  const bitmap = random.chance(30) ? ['--all', '--write-bitmap-index'] : []
  gitBytes(
    start,
    ['pack-objects', '-q', '--revs', '--delta-base-offset', ...bitmap, 'objects/pack/pack'],
    `${tips.join('\n')}\n`,
  )
  gitBytes(start, ['prune', '--expire=now'])
  const transport = random.chance(20) ? 'http' : 'socket'
  const steps = plan(random, history, transport === 'http')

  // An old git server is no oracle for `--deepen`. The two clients must still agree on each server.
  const isServerComparable = deepensFromWants || !steps.some((step) => step.options?.deepenRelative)

  const found = []
  for (const version of [0, 2]) {
    const runWith = (client, server) =>
      runSequence(steps, start, client, servers[server][transport], version)
    let expected = await runWith('git', 'git')
    for (const [client, server] of [
      ['us', 'git'],
      ['git', 'us'],
      ['us', 'us'],
    ]) {
      const got = await runWith(client, server)
      if (client === 'git' && !isServerComparable) expected = got
      if (isDeepStrictEqual(got.state, expected.state)) continue
      const parts = ['local', 'remote'].flatMap((side) =>
        Object.keys(got.state[side])
          .filter((key) => !isDeepStrictEqual(got.state[side][key], expected.state[side][key]))
          .map((key) => `${side} ${key}`),
      )
      found.push({
        seed,
        pairing: `${client} with ${server}, v${version} over ${transport}`,
        parts,
        got,
        expected,
      })
    }
  }
  rmSync(start, { recursive: true })
  return found
}
