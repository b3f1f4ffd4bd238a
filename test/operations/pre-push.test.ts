import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { addCommits, cli, cliPath, git, run, sampleRepository } from '../support/git.js'
import { writeHook } from '../support/our-servers.js'
import { requires, scratch } from '../support/sandbox.js'
import { copyOf, fileTextOf } from '../support/side-by-side.js'

const template = sampleRepository()

/**
 * Asserts that a hook prints the same under git and under us, and refuses. Returns what it printed.
 */
async function agree(t, gitDir, cwd, script, args) {
  writeHook(gitDir, 'pre-push', `${script}; exit 1`)
  const [ours, theirs] = [await cli(args, { cwd }), await run('git', args, { cwd })]
  t.equal(ours.stdout, theirs.stdout)
  t.match(ours.stderr, /pre-push hook refused/)
  return ours.stdout
}

test('pre-push reads /dev/stdin, with the refs that git lists, and prints to standard output', async (t) => {
  const [local, remote] = [copyOf(template), copyOf(template)]
  addCommits(remote, 1, { branch: 'topic' })
  addCommits(local, 1)
  const args = ['push', '--atomic', remote, 'main', 'topic', 'main:refs/tags/v1']
  const printed = await agree(t, local, local, 'cut -d" " -f3 /dev/stdin | sort', args)
  t.equal(printed, 'refs/heads/main\nrefs/heads/topic\nrefs/tags/v1\n')
})

test('git in pre-push sees the settings of -c', async (t) => {
  const local = copyOf(template)
  const args = ['-c', "my.key=it's=!", '-c', 'my.flag', 'push', template, 'main:new']
  const script = 'git config my.key; git config --bool my.flag'
  t.equal(await agree(t, local, local, script, args), "it's=!\ntrue\n")
})

test('pre-push runs at the top of a work tree whose git directory is elsewhere', async (t) => {
  const [work, gitDir] = [join(scratch(), 'work'), join(scratch(), 'separate')]
  git('.', 'clone', `--separate-git-dir=${gitDir}`, template, work)
  const below = join(work, 'below')
  mkdirSync(below)
  const script = 'pwd -P; git rev-parse --show-toplevel'
  const args = ['push', 'origin', 'main:new']
  t.match(await agree(t, gitDir, below, script, args), /\/work\n.*\/work\n$/)
  git(work, 'config', 'core.worktree', work)
  await agree(t, gitDir, below, script, args)
})

const { stdout: scriptVersion } = await run('sh', ['-c', 'script --version'])

if (requires("util-linux's script", scriptVersion.includes('util-linux'))) {
  test('pre-push has the terminal of the command', async (t) => {
    const local = copyOf(template)
    writeHook(local, 'pre-push', 'test -t 1 && read answer </dev/tty; echo "$answer" >answer')
    const command = `'${process.execPath}' '${cliPath}' push --dry-run '${template}' main:new`
    await run('script', ['-qec', command, '/dev/null'], { cwd: local, input: 'yes\n' })
    t.equal(fileTextOf(local, 'answer'), 'yes\n')
  })
}
