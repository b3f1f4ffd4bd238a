// The programs of docs/guides/, against git's servers and git's client.
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import {
  checkExample,
  examplesIn,
  runExample,
  testCommands,
  testExamples,
} from '../support/examples.js'
import { addCommits, fsck, git, gitBytes, refsOf } from '../support/git.js'
import { gitAsync } from '../support/our-servers.js'
import { newBucket, requiresS3, s3Environment } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { closedPort } from '../support/servers.js'
import { countReachable, indexWithGit, objectCount } from '../support/streams.js'
import {
  assertGitFails,
  assertPackOfMain,
  assertSameRefs,
  assertServes,
  idOf,
  listsMain,
} from './assertions.js'

const local = (cwd) => join(cwd, 'project.git')

testExamples('docs/guides/fetch.md', {
  'the newest commit is saved as a pack': {
    prints: /^[0-9a-f]{40} refs\/heads\/main\n$/,
    check(t, { cwd, remote, stdout }) {
      const pack = readFileSync(join(cwd, 'main.pack'))
      const tip = idOf(remote('project'), 'main')
      t.ok(stdout.startsWith(tip))
      t.equal(git(indexWithGit(pack, undefined, []), 'cat-file', '-t', tip), 'commit')
      t.equal(objectCount(pack), countReachable(remote('project'), '--no-walk', tip))
    },
  },
  'only the new commits are fetched': {
    before: ({ remote }) => addCommits(remote('project'), 2),
    prints: /^received (8|9|1[01]) objects\n$/,
    check: (t, { cwd, remote }) => assertSameRefs(t, local(cwd), remote('project')),
  },
})

test('the programs that use the streams throw a GitError if the connection fails', async (t) => {
  const url = `git://127.0.0.1:${await closedPort()}/project.git`
  const programs = [...examplesIn('docs/guides/fetch.md'), examplesIn('docs/guides/push.md')[1]]
  for (const program of programs) {
    const [imports, ...body] = program.replace(/https:[^']*/, url).split('\n\n')
    const caught = `${imports}\ntry {${body.join('\n')}} catch (error) { console.log(error.code) }`
    const { status, stdout, stderr } = await runExample(caught)
    t.same([status, stdout, stderr], [0, 'CONNECTION_FAILED\n', ''])
  }
})

testExamples('docs/guides/push.md', {
  'a branch and a tag are pushed': {
    env: { GIT_TOKEN: 'a-token' },
    prints: /^refs\/heads\/main create\nrefs\/tags\/v1 create\n$/,
    check(t, { cwd, remote }) {
      for (const name of ['main', 'v1'])
        t.equal(idOf(remote('backup'), name), idOf(local(cwd), name))
      t.equal(fsck(remote('backup')), '')
    },
  },
  'sendPack sends only what the remote lacks': {
    before({ cwd, remote }) {
      git(local(cwd), 'push', remote('backup'), 'main')
      git(remote('backup'), 'config', 'receive.unpackLimit', '1')
    },
    prints: /^\{ name: 'refs\/heads\/review', ok: true \}\n$/,
    check(t, { cwd, remote }) {
      t.equal(idOf(remote('backup'), 'review'), idOf(local(cwd), 'topic'))
      const sent = countReachable(local(cwd), 'main..topic')
      t.match(git(remote('backup'), 'count-objects', '-v'), new RegExp(`^in-pack: ${sent}$`, 'm'))
      t.equal(fsck(remote('backup')), '')
    },
  },
})

test('docs/guides/push.md: a refused branch is reported, and the tag is not pushed', (t) =>
  checkExample(t, examplesIn('docs/guides/push.md')[0], {
    env: { GIT_TOKEN: 'a-token' },
    before: ({ cwd, remote }) => git(local(cwd), 'push', remote('backup'), 'topic:refs/heads/main'),
    status: 1,
    prints: /^refs\/heads\/main non-fast-forward\nrefs\/tags\/v1 atomic push failed\n$/,
    check: (t, { remote }) => t.equal(git(remote('backup'), 'tag'), ''),
  }))

testExamples('docs/guides/mirror.md', {
  'a remote is made equal to another': {
    env: { BACKUP_TOKEN: 'a-token' },
    before: ({ cwd, remote }) => git(local(cwd), 'push', remote('backup'), 'main', 'main:stale'),
    prints: /^(?=[^]*deleted refs\/heads\/stale)(?=[^]*copied refs\/heads\/topic)(?![^]*main)/,
    check: (t, { remote }) => assertSameRefs(t, remote('backup'), remote('project')),
  },
  'the first run clones': {
    check: (t, { cwd, remote }) => assertSameRefs(t, join(cwd, 'copy.git'), remote('project')),
  },
})

testCommands('docs/guides/mirror.md', 'a whole repository is moved', {
  prints: /^created refs\/heads\/main$/m,
  check: (t, { remote }) => assertSameRefs(t, remote('backup'), remote('project')),
})

test('docs/guides/mirror.md: a later run fetches and prunes', (t) =>
  checkExample(t, examplesIn('docs/guides/mirror.md')[1], {
    before({ cwd, remote }) {
      git(cwd, 'clone', '--mirror', remote('project'), 'copy.git')
      addCommits(remote('project'), 1)
      git(remote('project'), 'branch', '-D', 'topic')
    },
    prints: /^refs\/heads\/topic delete\nrefs\/heads\/main fast-forward\n$/,
    check: (t, { cwd, remote }) => assertSameRefs(t, join(cwd, 'copy.git'), remote('project')),
  }))

testExamples('docs/guides/host.md', {
  'each role may do what the table says, and no more': {
    before({ cwd }) {
      const users = JSON.parse(examplesIn('docs/guides/host.md', 'json')[0])
      for (const user of users)
        user.tokenHash = createHash('sha256').update(`${user.name}-token`).digest('hex')
      writeFileSync(join(cwd, 'users.json'), JSON.stringify(users))
    },
    ports: [8080],
    async request(t, { cwd, hosts: [host] }) {
      const url = (user, name = 'project') => `http://git:${user}-token@${host}/${name}.git`
      const served = join(cwd, 'repos/project.git')
      const copy = await assertServes(t, url('deploy'), served)
      const refused = (message, ...args) => assertGitFails(t, copy, args, message)
      const refs = refsOf(served)
      addCommits(copy, 1)

      await refused(/Authentication failed/, 'ls-remote', url('unknown'))
      await refused(/you may not read/, 'ls-remote', url('ci', 'new'))
      await refused(/you may not push/, 'push', url('deploy'), 'main:feature')
      await refused(/you may not push/, 'push', url('ci', 'new'), 'main')
      await refused(/only admins push to main/, 'push', url('ci'), 'main')
      await refused(/tags cannot change/, 'push', url('ci'), ':v1')
      await refused(/non-fast-forward/, 'push', url('ci'), '+main:topic')
      const broken = gitBytes(
        copy,
        ['hash-object', '-w', '--literally', '-t', 'commit', '--stdin'],
        `tree ${idOf(copy, 'main^{tree}')}\nauthor none\ncommitter none\n\nBroken\n`,
      )
      await refused(/missingEmail/, 'push', url('ci'), `${String(broken).trim()}:refs/heads/broken`)
      t.equal(refsOf(served), refs, 'no refused push changed a ref')
      t.notOk(existsSync(join(cwd, 'repos/new.git')), 'or made a repository')

      await gitAsync(copy, 'push', url('ci'), 'main:feature')
      await gitAsync(copy, 'push', url('release'), 'main', '+main:topic', ':v1')
      await gitAsync(copy, 'push', url('release', 'new'), 'main')
      for (const name of ['main', 'topic', 'feature'])
        t.equal(idOf(served, name), idOf(copy, 'main'))
      t.equal(git(served, 'tag'), 'light')
      t.equal(idOf(join(cwd, 'repos/new.git'), 'HEAD'), idOf(copy, 'main'))
      t.equal(fsck(served), '')
    },
    prints: /^ci project.git refs\/heads\/feature$[^]*^release new.git refs\/heads\/main$/m,
  },
})

testExamples('docs/guides/git-fetch-pack.md', {
  'the old call shapes fetch a pack': { prints: listsMain, check: assertPackOfMain },
  'the new functions fetch the same pack': { prints: listsMain, check: assertPackOfMain },
})

if (requiresS3()) {
  test('docs/guides/s3.md: a second server serves what the first stored, once compacted', async (t) => {
    const [server, compaction, ...others] = examplesIn('docs/guides/s3.md')
    t.same(others, [], 'the page has no other example')
    const { bucket } = await newBucket()
    const env = {
      ...s3Environment(),
      AWS_EC2_METADATA_DISABLED: 'true',
      BUCKET: bucket,
      PUSH_TOKEN: 'a-token',
    }
    const source = scratch()

    await checkExample(t, server, {
      env,
      ports: [8080],
      async request(t, { cwd, hosts: [host] }) {
        git(cwd, 'clone', '--bare', 'project.git', source)
        const url = (password) => `http://git:${password}@${host}/project.git`
        await assertGitFails(t, source, ['push', url('wrong'), 'main'], /Authentication failed/)
        await assertGitFails(t, source, ['ls-remote', url('wrong')], /not found/)
        await gitAsync(source, 'push', url('a-token'), 'main')
        await gitAsync(source, 'push', '--mirror', url('a-token'))
      },
    })
    await checkExample(t, compaction, { env, prints: /^\{ packs: 1, dropped: 0, deleted: 0/ })
    await checkExample(t, server, {
      env,
      ports: [8080],
      request: (t, { hosts: [host] }) => assertServes(t, `http://${host}/project.git`, source),
    })
  })
}
