import test from 'tape'
import { lsRemote } from '../../index.js'
import { cli, emptyRepository, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { gitDaemon } from '../support/servers.js'

const daemon = await gitDaemon()
const source = sampleRepository()
const url = daemon.url(source)
git(source, 'symbolic-ref', 'refs/remotes/origin/HEAD', 'refs/heads/topic')
gitBytes(
  source,
  ['update-ref', '--stdin'],
  Buffer.from('create refs/heads/caf\xe9 main\ncreate refs/heads/\xe6\x9e\x9d main\n', 'latin1'),
)

async function agrees(t, args, options?) {
  const [ours, theirs] = await Promise.all([cli(args, options), run('git', args, options)])
  t.deepEqual(
    [ours.status, ours.bytes.toString('latin1')],
    [theirs.status, theirs.bytes.toString('latin1')],
    args.join(' '),
  )
}

test("the output and the exit status are git's", async (t) => {
  for (const version of [0, 2]) {
    for (const args of [
      [url],
      ['--symref', url],
      ['--heads', '--tags', url],
      ['--refs', '-t', url],
    ])
      await agrees(t, ['-c', `protocol.version=${version}`, 'ls-remote', ...args])
  }
  for (const args of [
    [url, 'HEAD', 'v1'],
    [url, 'v[0-9]*', 'heads/?ain', 'opic'],
    [url, '*^{}'],
    ['--exit-code', url, 'none'],
    ['--exit-code', '-h', url, 'main'],
    ['--exit-code', daemon.url(emptyRepository())],
    [daemon.url('/none')],
    ['--no-such-flag', url],
  ])
    await agrees(t, ['ls-remote', ...args])
})

test('named remotes and insteadOf are read from the config', async (t) => {
  const dir = emptyRepository()
  git(dir, 'remote', 'add', 'origin', `short:${source}`)
  git(dir, 'config', `url.${daemon.url('/').slice(0, -1)}.insteadOf`, 'short:')
  for (const args of [[], ['origin', 'main'], ['--get-url']])
    await agrees(t, ['-C', dir, 'ls-remote', ...args])
})

test('-c protocol.version chooses the version', async (t) => {
  const trace = async (version) =>
    (
      await cli(['-c', `protocol.version=${version}`, 'ls-remote', url], {
        env: { GIT_TRACE_PACKET: '1' },
      })
    ).stderr
  t.doesNotMatch(await trace(0), /git< version/)
  t.match(await trace(1), /git< version 1/)
  t.match(await trace(2), /git< version 2/)
  t.match(await trace(3), /^fatal: unknown value '3' for protocol.version.*\n$/)
})

test('the function selects refs as the command does', async (t) => {
  const names = async (options) => (await lsRemote(url, options)).map((ref) => ref.name)
  t.deepEqual(await names({ tags: true, version: 0 }), ['refs/tags/light', 'refs/tags/v1'])
  t.deepEqual(await names({ heads: true, patterns: ['t*', 'HEAD'] }), ['refs/heads/topic'])
})
