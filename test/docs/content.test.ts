import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import test from 'tape'
import { gitCommit } from '../content/support.js'
import { checkExample, examplesIn, needsMore, testExamples } from '../support/examples.js'
import { fsck, git, gitBytes } from '../support/git.js'
import { linesOf } from '../support/history.js'
import { requires } from '../support/sandbox.js'

testExamples('docs/guides/bot.md', {
  'the bot loses a race, retries, and keeps the change that won': {
    env: { GIT_TOKEN: 'token' },
    before({ remote }) {
      const dir = remote('project')
      gitCommit(dir, { BUILD: '1\n' })
      git(dir, 'branch', 'rival', 'main')
      gitCommit(dir, { BUILD: '10\n' }, { branch: 'rival' })
      // The rival's commit arrives while the bot's first push is under way.
      const hook = `#!/bin/sh
        cat >> pushes
        env -u GIT_QUARANTINE_PATH git update-ref refs/heads/main rival`
      writeFileSync(join(dir, 'hooks/pre-receive'), hook, { mode: 0o755 })
    },
    prints: /^\w{40}\n$/,
    check(t, { remote, stdout }) {
      const dir = remote('project')
      t.equal(linesOf(readFileSync(join(dir, 'pushes'))).length, 2, 'it pushed twice')
      t.equal(git(dir, 'rev-parse', 'main', 'main~'), stdout + git(dir, 'rev-parse', 'rival'))
      t.equal(git(dir, 'show', 'main:BUILD'), '11')
      t.equal(fsck(dir), '')
    },
  },
})

const project = (cwd) => join(cwd, 'project.git')

testExamples('docs/content.md', {
  'files and history are read': {
    prints: /^\d+\n(100644 dir1\/file\d\.txt\n)+(\w{40} Test\n){2}M dir1\/file4\.txt\n$/,
  },
  'a commit starts a branch, with every kind of change': {
    before: ({ cwd }) => writeFileSync(join(cwd, 'intro.mp4'), 'video'),
    prints: /^\w{40}\n$/,
    check(t, { cwd, stdout }) {
      const dir = project(cwd)
      t.equal(git(dir, 'rev-parse', 'release', 'release~'), stdout + git(dir, 'rev-parse', 'main'))
      t.equal(
        git(dir, 'ls-tree', 'release').replace(/ .*\t/g, ' ').replaceAll('\n', ', '),
        '100644 VERSION, 040000 dir0, 040000 dir1, 120000 latest, 040000 media, 100755 run.sh',
      )
      t.equal(git(dir, 'show', 'release:media/intro.mp4'), 'video')
      t.equal(fsck(dir), '')
    },
  },
  "an archive has git's bytes": {
    check(t, { cwd }) {
      const tar = gunzipSync(readFileSync(join(cwd, 'project-1.tar.gz')))
      t.ok(tar.equals(gitBytes(project(cwd), ['archive', '--prefix=project-1/', 'v1'])))
    },
  },
  'a tag is made': {
    prints: /ok: true/,
    check(t, { cwd }) {
      t.equal(git(project(cwd), 'describe', 'main'), 'v2')
      t.equal(fsck(project(cwd)), '')
    },
  },
})

if (requires('ssh-keygen', !spawnSync('ssh-keygen', ['-?']).error)) {
  test('docs/content.md: git verifies the signed commit', (t) =>
    checkExample(t, examplesIn('docs/content.md').find(needsMore), {
      before({ cwd }) {
        execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', 'signing-key'], { cwd })
        const key = readFileSync(join(cwd, 'signing-key.pub'))
        writeFileSync(join(cwd, 'allowed'), `bot@example.com ${key}`)
        git(project(cwd), 'config', 'gpg.ssh.allowedSignersFile', join(cwd, 'allowed'))
      },
      check: (t, { cwd }) => t.equal(git(project(cwd), 'log', '-1', '--format=%G?', 'main'), 'G'),
    }))
}
