// Runs one command as git and as us, each in a repository of its own, and compares what they leave.
import { cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { cli, fsck, git, refsOf, run } from './git.js'
import { scratch } from './sandbox.js'

export function copyOf(dir) {
  const copy = join(scratch(), 'copy.git')
  cpSync(dir, copy, { recursive: true })
  return copy
}

export const fileTextOf = (dir, name) =>
  existsSync(join(dir, name)) ? readFileSync(join(dir, name), 'utf8') : ''

/** All that two repositories must agree on. */
export function stateOf(dir) {
  const gitDir = existsSync(join(dir, '.git')) ? join(dir, '.git') : dir
  return {
    refs: refsOf(dir),
    head: fileTextOf(gitDir, 'HEAD'),
    shallow: [...new Set(fileTextOf(gitDir, 'shallow').split('\n'))].sort(),
    fetchHead: fileTextOf(gitDir, 'FETCH_HEAD'),
    objects: git(dir, 'rev-list', '--all', '--objects', '--no-object-names', '--missing=print')
      .split('\n')
      .sort()
      .join(' '),
  }
}

export class SideBySide {
  constructor(dir) {
    this.ours = copyOf(dir)
    this.theirs = copyOf(dir)
  }

  git(...args) {
    for (const dir of [this.ours, this.theirs]) git(dir, ...args)
  }

  /** Asserts the same exit status, standard output and state. Returns our output. */
  async agree(t, args, options?) {
    const [ours, theirs] = await Promise.all([
      cli(args, { ...options, cwd: this.ours }),
      run('git', args, { ...options, cwd: this.theirs }),
    ])
    const outcome = ({ status, stdout }, dir) => ({ status, stdout, ...stateOf(dir) })
    const [got, expected] = [outcome(ours, this.ours), outcome(theirs, this.theirs)]
    // git empties the file even if the fetch then fails.
    if (theirs.status === 128) expected.fetchHead = got.fetchHead
    t.deepEqual(
      got,
      expected,
      `${args.join(' ')}${ours.status === theirs.status ? '' : `: ${ours.stderr} / ${theirs.stderr}`}`,
    )
    fsck(this.ours)
    return { ...ours, theirs }
  }
}
