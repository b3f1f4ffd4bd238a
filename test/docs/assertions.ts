// Checks of what an example did, with git as the oracle.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fsck, git, refsOf, run } from '../support/git.js'
import { gitAsync } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { countReachable, indexWithGit } from '../support/streams.js'

export const idOf = (dir, revision) => git(dir, 'rev-parse', revision)

export function assertSameRefs(t, copy, source) {
  t.equal(refsOf(copy), refsOf(source), 'the refs are equal')
  t.equal(fsck(copy), '', 'git fsck passes')
}

/** Clones with git, compares the clone with the served folder, and returns the clone. */
export async function assertServes(t, url, served) {
  const copy = scratch()
  await gitAsync('.', 'clone', '--bare', url, copy)
  assertSameRefs(t, copy, served)
  return copy
}

export async function assertGitFails(t, cwd, args, message) {
  const { status, stderr } = await run('git', args, { cwd })
  t.notEqual(status, 0, `git ${args[0]} fails`)
  t.match(stderr, message)
}

export function assertPackOfMain(t, { cwd, remote }) {
  const dir = indexWithGit(readFileSync(join(cwd, 'main.pack')))
  const tip = idOf(remote('project'), 'main')
  t.equal(
    countReachable(dir, tip),
    countReachable(remote('project'), tip),
    'main.pack has all of main',
  )
}

export const listsMain = /name: 'refs\/heads\/main'/
