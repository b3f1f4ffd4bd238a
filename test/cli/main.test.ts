import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { cli, sampleRepository } from '../support/git.js'
import { projectRoot, scratch } from '../support/sandbox.js'

const names = readdirSync(join(projectRoot, 'lib/cli/commands')).map((file) =>
  file.replace('.ts', ''),
)

test('every command is listed, and has --help with an example', async (t) => {
  const { stdout: overview } = await cli(['--help'])
  for (const name of names) {
    const { status, stdout } = await cli([name, '--help'])
    t.ok(
      status === 0 &&
        overview.includes(`\n  ${name} `) &&
        new RegExp(`Example:\n  git-duplex .*${name}`).test(stdout),
      name,
    )
  }
})

test('a failure is one plain message', async (t) => {
  for (const [args, status, words] of [
    [['nonsense'], 129, /^error: unknown command 'nonsense'\n\(add --help for usage\)\n$/],
    [['-C', '/no/such/folder', 'fetch'], 128, /^fatal: cannot change to .*\n$/],
    [['fetch'], 128, /^fatal: not a git repository .* -C <dir>\n$/],
    [['clone', '--shallow-since=01/02/2024', 'x'], 129, /Write it as 2024-01-31/],
  ]) {
    const result = await cli(args, { cwd: scratch() })
    t.deepEqual(
      [result.status, words.test(result.stderr)],
      [status, true],
      result.stderr.split('\n')[0],
    )
  }
})

test('-c duplex.limits.NAME sets a limit', async (t) => {
  const dir = sampleRepository()
  t.match(
    (await cli(['-c', 'duplex.limits.refs=2', 'ls-remote', dir])).stderr,
    /more than 2 refs.*limits\.refs/,
  )
  t.match(
    (await cli(['-c', 'duplex.limits.packBytes=1k', 'clone', dir], { cwd: scratch() })).stderr,
    /more than 1024 bytes/,
  )
  t.match(
    (await cli(['-c', 'duplex.limits.nonsense=1', 'ls-remote', dir])).stderr,
    /limits\.nonsense/,
  )
})

test('a refused ref comes with a hint', async (t) => {
  const [cwd, other] = [sampleRepository(), sampleRepository()]
  const pushed = await cli(['push', other, 'main', 'topic'], { cwd })
  t.equal(pushed.stderr.match(/^hint: .*fetch and merge/gm).length, 1)
  t.match((await cli(['fetch', other, 'topic:topic'], { cwd })).stderr, /^hint: .*--force/m)
})
