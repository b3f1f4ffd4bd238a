// A million refs: made, listed, looked up and deleted, in files beside git, and in reftables.
import { closeSync, openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { initRepository } from '../../lib/store/disk/init.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure } from './measure.js'

const COUNT = 1_000_000
const nameAt = (n) => `refs/changes/${n % 100}/${n}/1`
const task = (...args) => [process.execPath, join(import.meta.dirname, 'refs-task.js'), ...args]

export default async function () {
  const dirs = {}
  const create = (refStorage) => async () => {
    const dir = (dirs[refStorage] = scratch())
    const repo = await initRepository(dir, { refStorage })
    const id = await repo.objects.write({ type: 'blob', data: Buffer.alloc(0) })
    return measure(task('create', dir, String(COUNT), id))
  }
  const cloneByGit = () =>
    measure(['git', 'clone', '-q', '--mirror', dirs.files, (dirs.git = scratch())])
  await compare(
    'store a million refs in one update',
    { files: create('files'), reftable: create('reftable'), 'git, a whole clone': cloneByGit },
    { runs: 1 },
  )

  /** `ours` and `theirs` return the arguments for a run. */
  const race = (work, ours, theirs, run = (_name, command) => measure(command)) =>
    compare(work, {
      files: () => run('files', task(...ours(dirs.files))),
      reftable: () => run('reftable', task(...ours(dirs.reftable))),
      git: () => run('git', ['git', '-C', dirs.git, ...theirs()]),
    })

  const listings = scratch()
  await race(
    'list a million refs',
    (dir) => ['list', dir],
    () => ['show-ref'],
    async (name, command) => {
      const output = openSync(join(listings, name), 'w')
      return measure(command, { stdio: ['ignore', output] }).finally(() => closeSync(output))
    },
  )
  for (const name of ['files', 'reftable']) {
    const isSame = readFileSync(join(listings, name)).equals(readFileSync(join(listings, 'git')))
    if (!isSame) throw new Error(`the refs in ${name} differ from git's`)
  }

  await race(
    'find one ref among a million',
    (dir) => ['get', dir, nameAt(765_432)],
    () => ['rev-parse', '--verify', nameAt(765_432)],
  )
  let next = 0
  await race(
    'delete one ref among a million',
    (dir) => ['remove', dir, nameAt(next++)],
    () => ['update-ref', '-d', nameAt(next++)],
  )
}
