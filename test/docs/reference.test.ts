// What each example of the README and the reference pages must do.
// ../support/examples.ts describes the folder that it runs in.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import test from 'tape'
import { examplesIn, testCommands, testExamples } from '../support/examples.js'
import { cli, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { gitAsync } from '../support/our-servers.js'
import { countReachable, indexWithGit, objectCount } from '../support/streams.js'
import {
  assertGitFails,
  assertPackOfMain,
  assertSameRefs,
  assertServes,
  idOf,
  listsMain,
} from './assertions.js'

testExamples('README.md', {
  'fetchPack writes a pack that git accepts': {
    prints: listsMain,
    stderr: /Total \d+/,
    check: assertPackOfMain,
  },
  'the chain writes a pack that git accepts': {
    prints: listsMain,
    check: (t, { cwd }) => assertPackOfMain(t, { cwd, remote: () => join(cwd, 'project.git') }),
  },
  'git clones from the server of a mirror': {
    ports: [8080],
    request: (t, { hosts, remote }) =>
      assertServes(t, `http://${hosts[0]}/copy.git`, remote('project')),
  },
})

test("the README's first command makes a pack that git accepts", async (t) => {
  const [, args] = /git-duplex\.cjs (.*) > /.exec(examplesIn('README.md', 'sh').join(''))
  const { bytes } = await cli(args.split(' '), { cwd: sampleRepository(), env: { PATH: '' } })
  t.doesNotThrow(() => indexWithGit(bytes))
})

testCommands('docs/command-line.md', 'the commands copy a repository and read its files', {
  prints: /^ref: refs\/heads\/main\tHEAD\n/,
  check(t, { cwd, remote, stdout }) {
    assertSameRefs(t, remote('backup'), join(cwd, 'copy.git'))
    assertSameRefs(t, join(cwd, 'all.git'), remote('project'))
    assertPackOfMain(t, { cwd, remote })
    t.match(git(cwd, 'verify-pack', '-v', 'main.idx'), /main\.pack: ok$/)
    t.equal(idOf(remote('project'), 'next'), idOf(remote('backup'), 'topic'))
    const file = git(remote('project'), 'show', 'v1:dir0/file0.txt')
    t.ok(stdout.endsWith(file), 'cat')
    t.equal(readFileSync(join(cwd, 'files/file0.txt'), 'utf8'), file)
    const tar = gitBytes(remote('project'), ['archive', '--prefix=project/', 'v1'])
    t.ok(gunzipSync(readFileSync(join(cwd, 'project.tar.gz'))).equals(tar), 'archive')
  },
})

// server/frameworks.test.ts and runtimes/web-handler.test.ts also push through each recipe.
const recipe = {
  ports: [8080],
  request: (t, { cwd, hosts }) =>
    assertServes(t, `http://${hosts[0]}/git/project.git`, join(cwd, 'repos/project.git')),
}
testExamples('docs/frameworks.md', {
  'git clones from Express': recipe,
  'git clones from Fastify': recipe,
  'git clones from Koa': recipe,
  'git clones from Hono': recipe,
})

testExamples('docs/limits.md', { 'lsRemote takes limits': { prints: /^5\n$/ } })

testExamples('docs/operations.md', {
  'clone, fetch and push copy every ref': {
    prints: /change: 'none'[^]*change: 'create'/,
    check: (t, { remote }) => assertSameRefs(t, remote('backup'), remote('project')),
  },
  'push takes refspecs': {
    prints: /^refs\/heads\/main pushed\nrefs\/heads\/review pushed\nrefs\/tags\/v1 pushed\n$/,
    check: (t, { cwd, remote }) =>
      t.equal(idOf(remote('backup'), 'review'), idOf(join(cwd, 'project.git'), 'topic')),
  },
  'a renamed branch is mirrored and listed': {
    prints: /refs\/heads\/main[^]*refs\/heads\/next/,
    check: (t, { remote }) => assertSameRefs(t, remote('backup'), remote('project')),
  },
})

testExamples('docs/pack-objects.md', {
  'packObjects packs what only topic has': {
    prints: /^3 commits in \d+ bytes\n$/,
    check(t, { cwd }) {
      const [pack, dir] = [readFileSync(join(cwd, 'topic.pack')), join(cwd, 'project.git')]
      indexWithGit(pack, dir)
      t.equal(objectCount(pack), countReachable(dir, 'main..topic'))
    },
  },
})

testExamples('docs/packs.md', {
  'parsePack lists the entries': { prints: /^12 commit \d+\n(\d+ [a-z-]+ \d+\n){79}$/ },
  'indexPack stores a pack': {
    prints: /^pack-[0-9a-f]{40}\.pack: 80 objects in \d+ bytes\n$/,
    check(t, { cwd, remote, stdout }) {
      const dir = join(cwd, 'objects-only.git')
      t.ok(readdirSync(join(dir, 'objects/pack')).includes(stdout.split(':')[0]))
      t.equal(countReachable(dir, idOf(remote('project'), 'main')), 80)
    },
  },
})

testExamples('docs/remotes.md', {
  'lsRemote takes credentials': { prints: /^5\n$/ },
  'createBundle writes a bundle that git accepts': {
    prints: listsMain,
    check: (t, { cwd }) =>
      t.match(
        git(join(cwd, 'project.git'), 'bundle', 'verify', '../recent.bundle'),
        /refs\/heads\/main\nThe bundle requires/,
      ),
  },
})

testCommands('docs/runtimes.md', 'a clone works with no threads', {
  check: (t, { cwd, remote }) => assertSameRefs(t, join(cwd, 'copy.git'), remote('project')),
})

testExamples('docs/runtimes.md', {
  'the bundled library clones': {
    async check(t, { cwd }) {
      const program = "import('./bundle.mjs').then(({ clone }) => clone('project.git', 'copy.git'))"
      t.equal((await run(process.execPath, ['-e', program], { cwd })).stderr, '')
      assertSameRefs(t, join(cwd, 'copy.git'), join(cwd, 'project.git'))
    },
  },
})

testExamples('docs/s3.md', {
  'a quarantine stores an object with its ref': {
    prints: /type: 'blob'[^]*ok: true[^]*\{ packs: 1, dropped: 0, deleted: 0 \}\n$/,
  },
  "a store's own URL replaces all of a clone's objects": { prints: /^32 cdn\.example\.net\n$/ },
})

testExamples('docs/serving.md', {
  'anyone fetches over HTTP and git://, and a push needs the token': {
    env: { PUSH_TOKEN: 'token' },
    ports: [8080, 9418],
    async request(t, { cwd, hosts: [http, daemon] }) {
      const served = join(cwd, 'repos/project.git')
      await assertServes(t, `git://${daemon}/project.git`, served)
      const copy = await assertServes(t, `http://${http}/project.git`, served)
      const url = `http://user:token@${http}/project.git`
      await gitAsync(copy, 'push', url, 'main:new')
      t.equal(idOf(served, 'new'), idOf(copy, 'main'))
      await assertGitFails(t, copy, ['push', url, ':v1'], /tags are permanent/)
    },
    prints: /git-upload-pack project.git ok\n[^]*git-receive-pack project.git ok\n/,
  },
  'a client is piped to a server with no socket': { prints: /^80\n$/ },
})

testExamples('docs/storage.md', {
  'an object and a ref are written': {
    prints: /^refs\/tags\/hello ce013625030ba8dba906f756967f9e9ca394464a\n$/,
    check: (t, { cwd }) =>
      t.equal(git(join(cwd, 'notes.git'), 'cat-file', 'blob', 'hello'), 'hello'),
  },
  'settings are written and read': {
    prints: /refs\/heads\/\*[^]*refs\/tags\/\*[^]* 2147483648\n$/,
    check: (t, { cwd }) =>
      t.match(git(join(cwd, 'settings.git'), 'config', 'remote.origin.url'), /project\.git$/),
  },
  'caches are sized': { prints: /^268435456 50331648\n$/ },
})
