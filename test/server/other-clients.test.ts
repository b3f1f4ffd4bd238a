import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import isomorphic from 'isomorphic-git'
import http from 'isomorphic-git/http/node'
import test from 'tape'
import { examplesIn, exampleProjectFolder, runExample } from '../support/examples.js'
import { addCommits, fsck, git, refsOf, run, sampleRepository } from '../support/git.js'
import { ourDaemon, ourHttp } from '../support/our-servers.js'
import { requires, scratch } from '../support/sandbox.js'
import { hasSshd } from '../support/servers.js'

const servers = { HTTP: await ourHttp(), 'git://': await ourDaemon() }

test('isomorphic-git clones shallow, deepens, fetches and pushes', async (t) => {
  const source = sampleRepository()
  const there = { fs, http, dir: scratch(), url: servers.HTTP.url(source) }
  await isomorphic.clone({ ...there, depth: 2 })
  t.equal(git(there.dir, 'rev-list', '--count', 'main'), '2')
  await isomorphic.fetch({ ...there, depth: 5 })
  t.equal(git(there.dir, 'rev-list', '--count', 'main'), '5')

  there.dir = scratch()
  await isomorphic.clone(there)
  const tip = addCommits(source, 2)
  t.equal((await isomorphic.fetch(there)).fetchHead, tip)
  const mine = addCommits(there.dir, 2, { branch: 'mine', from: tip })
  await isomorphic.push({ ...there, ref: 'mine' })
  await isomorphic.push({ ...there, ref: 'mine', remoteRef: 'topic', delete: true })
  t.equal(git(source, 'for-each-ref', '--format=%(objectname)', 'refs/heads'), `${tip}\n${mine}`)
  for (const dir of [source, there.dir]) fsck(dir)
})

if (requires('JGit', fs.existsSync('/usr/share/java/org.eclipse.jgit.pgm.jar'))) {
  async function jgit(cwd, ...args) {
    const java = [
      `-Duser.home=${process.env.HOME}`,
      '-XX:TieredStopAtLevel=1',
      '-cp',
      '/usr/share/java/*',
    ]
    const { status, stderr } = await run('java', [...java, 'org.eclipse.jgit.pgm.Main', ...args], {
      cwd,
    })
    if (status !== 0) throw new Error(stderr)
  }
  for (const [name, { url }] of Object.entries(servers)) {
    test(`JGit clones, fetches and pushes over ${name}`, async (t) => {
      const [source, dir] = [sampleRepository(), join(scratch(), 'clone.git')]
      await jgit('.', 'clone', '--bare', url(source), dir)
      t.equal(refsOf(dir), refsOf(source))
      addCommits(dir, 40, { branch: 'topic' })
      addCommits(source, 2)
      await jgit(dir, '--git-dir', dir, 'fetch', 'origin')
      await jgit(dir, '--git-dir', dir, 'push', 'origin', 'topic')
      t.equal(refsOf(dir), refsOf(source))
      for (const each of [source, dir]) fsck(each)
    })
  }
}

if (requires('OpenSSH', hasSshd)) {
  test("git clones and pushes through the docs' ssh2 server, and only with the right key", async (t) => {
    const cwd = exampleProjectFolder()
    for (const file of ['host_key', 'user_key', 'other_key'])
      execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', file], { cwd })
    const ssh =
      'ssh -F /dev/null -o IdentitiesOnly=yes -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null'
    const steps = `set -e
      export GIT_SSH_COMMAND="${ssh} -i $PWD/user_key"
      git -c protocol.version=0 clone --bare $URL/project.git v0
      GIT_TRACE_PACKET=$PWD/trace git clone $URL/project.git v2
      git -C v2 commit --allow-empty -m pushed
      git -C v2 push
      if git ls-remote $URL/absent.git; then exit 1; fi
      if GIT_SSH_COMMAND="${ssh} -i other_key" git ls-remote $URL/project.git; then exit 1; fi`
    const driver = `
      sshd.on('listening', async () => {
        const { spawn } = await import('node:child_process')
        const env = { ...process.env, URL: 'ssh://git@127.0.0.1:' + sshd.address().port }
        spawn('sh', ['-c', process.env.STEPS], { env, stdio: 'inherit' }).on('exit', (code) => (process.exitCode = code))
      })`
    const example = examplesIn('docs/serving.md').find((code) => code.includes('ssh2'))
    const { status, stderr } = await runExample(example + driver, { cwd, env: { STEPS: steps } })
    t.equal(status, 0, status === 0 ? 'every step went as it should' : stderr)
    for (const name of ['v0', 'v2', 'repos/project.git']) fsck(join(cwd, name))
    t.equal(git(join(cwd, 'repos/project.git'), 'log', '-1', '--format=%s'), 'pushed')
    t.ok(fs.readFileSync(join(cwd, 'trace'), 'utf8').includes('version 2'))
  })
}
