// Writes, and what a remote cannot do.
import { copyFileSync, createReadStream, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import test from 'tape'
import { commit, readFile, resolve } from '../../../entries/content.js'
import { fetch, GitError, openRemote, packObjects, uploadPack } from '../../../index.js'
import { author, codeOf, large } from '../../content/support.js'
import { addCommits, emptyRepository, fsck, git, gitBytes } from '../../support/git.js'
import { ourDaemon, writeHook } from '../../support/our-servers.js'
import { scratch } from '../../support/sandbox.js'
import { gitDaemon, gitHttp, httpBackend } from '../../support/servers.js'
import { allowFilters, openCounted } from './support.js'

const daemon = await gitDaemon()

function newRepository() {
  const dir = allowFilters(emptyRepository())
  addCommits(dir, 3)
  return dir
}

const commitTo = (repo, options?) =>
  commit(repo, { branch: 'main', message: 'Edit', author, files: { new: 'new' }, ...options })

test('a lost race is BRANCH_MOVED, and a retry builds on the new tip', async (t) => {
  let beforePush
  const http = await gitHttp((request, response) => {
    if (request.url.endsWith('/git-receive-pack')) beforePush?.()
    httpBackend(request, response)
  })
  for (const [url, version, isLate] of [
    [daemon.url, 2, false],
    [daemon.url, 0, false],
    [http.url, 2, true],
  ]) {
    const dir = newRepository()
    const { repo } = await openCounted(t, url(dir), { version })
    await resolve(repo, 'main')
    // Late: after receive-pack has advertised the old tip.
    if (isLate) beforePush = () => addCommits(dir, 1)
    else addCommits(dir, 1)
    t.equal(await codeOf(() => commitTo(repo)), 'BRANCH_MOVED')
    beforePush = undefined
    const tip = git(dir, 'rev-parse', 'main')
    const id = await commitTo(repo)
    t.equal(git(dir, 'rev-list', '-2', 'main'), `${id}\n${tip}`)
  }
})

test("a hook's refusal is REJECTED whatever it says, and its output is reported", async (t) => {
  const dir = newRepository()
  const ours = await ourDaemon({
    receivePack: {
      preReceive() {
        throw new GitError('REJECTED', 'the subject is "Edit" but expected a ticket')
      },
    },
  })
  t.equal(
    await codeOf(async () => commitTo((await openCounted(t, ours.url(dir))).repo)),
    'REJECTED',
  )

  writeHook(dir, 'pre-receive', 'echo "refused $GIT_PUSH_OPTION_0"; exit 1')
  git(dir, 'config', 'receive.advertisePushOptions', 'true')
  let output = ''
  const onProgress = ({ message = '' }) => (output += message)
  const { repo } = await openCounted(t, daemon.url(dir), { onProgress, pushOptions: ['ci.skip'] })
  t.equal(await codeOf(() => commitTo(repo)), 'REJECTED')
  t.match(output, /refused ci\.skip/)
})

test('refs.update pushes written objects, by compare-and-swap', async (t) => {
  const dir = newRepository()
  const { repo } = await openCounted(t, daemon.url(dir))
  const [tip, old] = git(dir, 'rev-list', '-2', 'main').split('\n')
  const data = Buffer.from(`object ${tip}\ntype commit\ntag v1\ntagger A <a@b> 1 +0000\n\nOne\n`)
  const tag = await repo.objects.write({ type: 'tag', data })
  t.deepEqual(await repo.objects.read(tag), { type: 'tag', data })
  const commands = [
    { name: 'refs/tags/v1', from: null, to: tag },
    { name: 'refs/heads/main', from: old, to: old },
    { name: 'refs/heads/old', to: old },
  ]
  const oks = async (...args) => (await repo.refs.update(...args)).map(({ ok }) => ok)
  t.deepEqual(await oks(commands, { atomic: true }), [false, false, false])
  t.deepEqual(await oks(commands), [true, false, true])
  t.deepEqual(await repo.refs.get('refs/tags/v1'), { name: 'refs/tags/v1', hash: tag, commit: tip })
  t.deepEqual(await oks([{ name: 'refs/heads/old', from: old, to: null }]), [true])
  t.equal(await repo.refs.get('refs/heads/old'), null)
  t.deepEqual(await oks([{ name: 'refs/heads/none', to: '1'.repeat(40) }]), [false])

  const hash = await repo.objects.write({ type: 'blob', data: Buffer.from('written before') })
  const path = join(scratch(), 'large')
  writeFileSync(path, large)
  await commitTo(repo, { files: { before: { hash }, large: createReadStream(path) } })
  t.equal(git(dir, 'show', 'main:before'), 'written before')
  t.ok(gitBytes(dir, ['show', 'main:large']).equals(large))
  t.equal(fsck(dir), '')
})

test('an object is never returned under an id that is not its own', async (t) => {
  const dir = newRepository()
  const write = (text) => String(gitBytes(dir, ['hash-object', '-w', '--stdin'], text)).trim()
  const [real, other] = [write('real'), write('other')]
  // A damaged server, which has one object's content in the other's file.
  const fileOf = (id) => join(dir, 'objects', id.slice(0, 2), id.slice(2))
  rmSync(fileOf(real))
  copyFileSync(fileOf(other), fileOf(real))
  const { repo } = await openCounted(t, daemon.url(dir))
  t.equal(await repo.objects.read(real), null)
  t.equal(String((await repo.objects.read(other)).data), 'other')
})

test('what the protocol cannot do is UNSUPPORTED', async (t) => {
  const dir = newRepository()
  const { repo } = await openCounted(t, daemon.url(dir))
  const tip = await resolve(repo, 'main')
  const calls = [
    () => resolve(repo, tip.slice(0, 10)),
    () => repo.refs.link('HEAD', 'refs/heads/other'),
    () => repo.refs.detachHead(tip),
    () => repo.refs.checkedOut(),
    () => repo.config.set({ 'user.name': 'A' }),
    () => packObjects(repo, { want: [tip] }),
    () => fetch(repo, dir, { refspecs: ['main:other'] }),
    () => uploadPack(repo),
    async () => (await repo.quarantine()).commit(),
  ]
  for (const call of calls) t.equal(await codeOf(call), 'UNSUPPORTED', String(call))
})

test('bad arguments, a missing remote and a closed one get clear errors', async (t) => {
  const dir = newRepository()
  for (const args of [[], [dir, null], [dir, { maxAge: -1 }], [dir, { cacheBytes: '1g' }]])
    t.equal(await codeOf(() => openRemote(...args)), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => openRemote(join(dir, 'none'))), 'NOT_FOUND')
  t.equal(await codeOf(() => openRemote('none://host/path')), 'INVALID_URL')
  const repo = await openRemote(pathToFileURL(dir))
  await repo.close()
  t.equal(await codeOf(() => readFile(repo, 'main', 'a')), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => repo.objects.read('1'.repeat(40))), 'INVALID_ARGUMENT')
})
