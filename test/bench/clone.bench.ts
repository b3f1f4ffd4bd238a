// Clones over HTTP from `git http-backend` on the same machine, and pushes one commit back.
import assert from 'node:assert'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { addCommits, cliPath, git, refsOf } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { compare, measure, settings } from './measure.js'
import { large, small } from './repositories.js'

const node = process.execPath
const programs = { 'git-duplex': [node, cliPath], git: ['git'] }
const branchesAndTags = (dir) => git(dir, 'show-ref', '--heads', '--tags')

async function clones(size, source, url) {
  const variant = (commandFor, check) => async () => {
    const dir = join(scratch(), 'clone.git')
    const measured = await measure(commandFor(dir))
    check(dir)
    rmSync(dir, { recursive: true })
    return measured
  }
  let isChecked = false
  const checkOurs = (dir) => {
    assert.equal(branchesAndTags(dir), branchesAndTags(source))
    if (!isChecked) git(dir, 'fsck', '--connectivity-only')
    isChecked = true
  }
  const hasHead = (dir) => git(dir, 'cat-file', '-e', git(source, 'rev-parse', 'HEAD'))
  const variants = {
    'git-duplex': variant((dir) => [node, cliPath, 'clone', url, dir], checkOurs),
    git: variant((dir) => ['git', 'clone', '--bare', url, dir], hasHead),
  }
  // These hold the pack and its objects in memory, which a large one does not allow.
  for (const library of size === 'small' ? ['isomorphic-git', 'just-git'] : []) {
    variants[library] = variant(
      (dir) => [node, join(import.meta.dirname, 'programs/clone.js'), library, url, dir],
      hasHead,
    )
  }
  await compare(`clone over HTTP, ${size}`, variants)
}

async function pushes(source, http) {
  const [local, remote] = ['local.git', 'remote.git'].map((name) => join(scratch(), name))
  for (const dir of [local, remote]) git('.', 'clone', '--bare', source, dir)
  git(remote, 'config', 'receive.autogc', 'false')
  const branch = git(local, 'symbolic-ref', '--short', 'HEAD')
  const variant = (program) => async () => {
    // The commit is made anew for its date: an old one would have both walk years of history.
    const parent = git(local, 'rev-parse', 'HEAD')
    const tree = `${addCommits(local, 1, { branch })}^{tree}`
    git(
      local,
      'update-ref',
      'HEAD',
      git(local, 'commit-tree', '-m', 'one more', '-p', parent, tree),
    )
    const measured = await measure([...program, 'push', http.url(remote), branch], { cwd: local })
    assert.equal(refsOf(remote), refsOf(local))
    return measured
  }
  const variants = Object.fromEntries(
    Object.entries(programs).map(([name, program]) => [name, variant(program)]),
  )
  await compare(
    'push of one commit over HTTP, large',
    { ...variants, 'node -e 0': () => measure([node, '-e', '0']) },
    { runs: settings.runs * 3 },
  )
}

export default async function () {
  const http = await gitHttp()
  for (const [size, repository] of Object.entries({ small, large }))
    await clones(size, repository(), http.url(repository()))
  await pushes(large(), http)
}
