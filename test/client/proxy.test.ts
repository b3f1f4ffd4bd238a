// The guide's proxy, as written, between stock git and git's daemon.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { exampleProjectFolder, examplesIn } from '../support/examples.js'
import { addCommits, fsck, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon } from '../support/servers.js'

const daemon = await gitDaemon()
const [code] = examplesIn('docs/guides/proxy.md')
const file = join(exampleProjectFolder(), 'proxy.mjs')
writeFileSync(
  file,
  code
    .replace("9418, 'example.com'", `${daemon.port}, '127.0.0.1'`)
    .replace('listen(9418)', "listen(0, '127.0.0.1', () => console.log(proxy.address().port))"),
)
const proxy = spawn(process.execPath, [file])
const port = Number(await once(proxy.stdout, 'data'))
test.onFinish(() => proxy.kill())
let [log, errors] = ['', '']
proxy.stdout.on('data', (text) => (log += text))
proxy.stderr.on('data', (text) => (errors += text))

for (const [version, format] of [
  [0, 'sha1'],
  [1, 'sha256'],
  [2, 'sha1'],
  [2, 'sha256'],
]) {
  test(`v${version}, ${format}: the proxy logs, hides, refuses and relays errors`, async (t) => {
    const dir = sampleRepository({ format })
    git(dir, 'update-ref', 'refs/secret/plan', 'main~3')
    const [url, copy] = [`git://127.0.0.1:${port}${dir}`, join(scratch(), 'copy')]
    const stock = (...args) => run('git', ['-c', `protocol.version=${version}`, ...args])

    const { stdout } = await stock('ls-remote', '--symref', url)
    t.equal(stdout.trim(), git('.', 'ls-remote', '--symref', dir).replace(/\n.*secret.*/, ''))
    await stock('clone', '--bare', url, copy)
    t.deepEqual([git(copy, 'rev-parse', 'main'), fsck(copy)], [git(dir, 'rev-parse', 'main'), ''])
    addCommits(copy, 300, { branch: 'topic' })
    const tip = addCommits(dir, 1)
    await stock('-C', copy, 'fetch', url, 'main:main')
    t.equal(git(copy, 'rev-parse', 'main'), tip, 'a fetch of several rounds')

    const blob = gitBytes(copy, ['hash-object', '-w', '--stdin'], randomBytes(2 << 20))
    git(copy, 'tag', 'large', blob.toString().trim())
    addCommits(copy, 1)
    const refused = await stock('-C', copy, 'push', url, 'main', 'large')
    t.match(refused.stderr, /main -> main \(protected ref\)/)
    t.equal(git(dir, 'rev-parse', 'main'), tip)
    const pushed = await stock('-C', copy, 'push', url, 'topic', 'large')
    t.deepEqual(
      [pushed.status, git(dir, 'rev-parse', 'topic')],
      [0, git(copy, 'rev-parse', 'topic')],
    )

    const missing = await stock('ls-remote', `${url}-none`)
    t.match(missing.stderr, /^fatal: remote error: access denied or repository not exported/)
    if (version === 2) {
      const unknown = await stock('-C', copy, 'fetch', url, tip.replace(/./g, 'a'))
      t.match(unknown.stderr, /remote error: upload-pack: not our ref/)
    }
    t.ok(log.includes(`git-upload-pack ${dir} ${version}\n`) && log.includes(`receive-pack ${dir}`))
    t.equal(errors, '')
  })
}
