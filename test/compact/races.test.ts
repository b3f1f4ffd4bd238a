// Compaction on disk beside other readers and writers. faults/crashes.test.ts interrupts it.
import { watchingDisk } from '../faults/disk.js'
import { randomBytes } from 'node:crypto'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { addCommits, cli, emptyRepository, fsck, git, gitBytes, refsOf } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

// These load the library, which must find the disk already watched.
const { advertisement, clone, commands, openRepository, packObjects, pktLine, push, receivePack } =
  await import('../../index.js')
const { objectsOf, openForTest, writeObject } = await import('../support/history.js')
const { gitAsync, objectFilesAndLocks, ourHttp, tryGit } = await import('../support/our-servers.js')
const { ageObjects, compactDir, has, packFiles, packOf } = await import('./support.js')

/** A repository whose branch `old` was deleted long ago. Returns it, and that branch's commit. */
function withExpiredBranch() {
  const dir = emptyRepository()
  const old = addCommits(dir, 2, { branch: 'old', from: addCommits(dir, 2) })
  git(dir, 'repack', '-adq')
  git(dir, 'branch', '-D', 'old')
  ageObjects(dir, 30)
  return { dir, old }
}

/** Pushes a ref with an empty pack, as a client does that saw the commit advertised. */
async function pushStored(repo, to, options) {
  const server = receivePack(repo, options)
  const pushing = commands({ commands: [{ name: 'refs/heads/revived', to }] })
  const wire = (packets) => packets.pipe(pktLine.encode()).pipe(pktLine.decode())
  wire(wire(server).pipe(advertisement()).pipe(pushing)).pipe(server)
  packObjects(repo, { objects: [] }).pipe(pushing.pack)
  const [status] = await pushing.status.toArray()
  await server.done
  return status
}

test('a push is refused if an object that it relies on is dropped after its connectivity check', async (t) => {
  const { dir, old } = withExpiredBranch()
  const tip = git(dir, 'commit-tree', '-m.', '-p', old, 'main^{tree}')
  const repo = await openForTest(t, dir)
  // Only the tip outlasts the compaction, so a check of the tip alone would pass.
  async function preReceive() {
    const content = git(dir, 'cat-file', 'commit', tip)
    await compactDir(dir, { grace: 0 })
    writeObject(dir, 'commit', `${content}\n`)
  }
  const { ok, reason } = await pushStored(repo, tip, { preReceive })
  t.same([ok, has(dir, old), has(dir, tip)], [false, false, true])
  t.match(reason, /a compaction has just dropped/)
  t.doesNotMatch(refsOf(dir), /revived/)
})

test('a push during a compaction stores its own copy of the unreachable objects that it needs', async (t) => {
  const { dir, old } = withExpiredBranch()
  const [listed] = packFiles(dir)
  const reachable = objectsOf(dir, 'main')
  writeFileSync(join(dir, 'gc.pid'), '1 another-host')
  t.ok((await pushStored(await openForTest(t, dir), old)).ok)
  // What a compaction does that has not seen the push.
  packOf(dir, reachable)
  for (const path of [listed, listed.replace(/pack$/, 'idx')]) rmSync(path)
  t.equal(git(dir, 'rev-parse', 'revived'), old)
  fsck(dir)
})

test('a ref that git creates at any step before the removal keeps its expired objects', async (t) => {
  const outcomes = []
  for (let step = 0; !outcomes.includes('too late'); step += 7) {
    const { dir, old } = withExpiredBranch()
    let count = 0
    let outcome = 'too late'
    // The removal starts once the last temporary file of the compaction is gone.
    let isSignalled = false
    function onStep() {
      const wasSignalled = isSignalled
      isSignalled ||= objectFilesAndLocks(dir).some((path) => path.includes('tmp_prune'))
      if (count++ !== step || wasSignalled) return
      git(dir, 'update-ref', 'refs/heads/revived', old)
      outcome = 'kept'
    }
    const { dropped } = await watchingDisk(onStep, () => compactDir(dir))
    fsck(dir)
    outcomes.push(dropped > 0 === (outcome === 'kept') ? 'wrong' : outcome)
  }
  t.ok(outcomes.length > 3 && !outcomes.includes('wrong'), outcomes.join())
})

test('a ref update that holds its lock for long stops objects from being dropped', async (t) => {
  const { dir, old } = withExpiredBranch()
  writeFileSync(join(dir, 'refs/heads/revived.lock'), '')
  t.same([(await compactDir(dir)).dropped, has(dir, old)], [0, true])
})

test('a pack that is being served stays readable after the compaction deletes it', async (t) => {
  const dir = emptyRepository()
  const blobs = [1, 2, 3].map(() => writeObject(dir, 'blob', randomBytes(1_500_000)))
  for (const id of blobs) git(dir, 'tag', `t${id}`, id)
  git(dir, 'repack', '-adq')
  const [old] = packFiles(dir)
  const repo = await openForTest(t, dir)
  const pack = packObjects(repo, { want: blobs })[Symbol.asyncIterator]()
  const chunks = [(await pack.next()).value]
  addCommits(dir, 1)
  await compactDir(dir)
  t.notOk(packFiles(dir).includes(old))
  t.ok(await repo.objects.has(git(dir, 'rev-parse', 'main')), 'the handle sees the new pack')
  for await (const chunk of pack) chunks.push(chunk)
  const copy = emptyRepository()
  gitBytes(copy, ['index-pack', '--stdin', '--strict'], Buffer.concat(chunks))
  t.ok(blobs.every((id) => has(copy, id)))
})

test('pushes and clones succeed beside two compactions, upkeep and git gc', async (t) => {
  const ROUNDS = 12
  const local = emptyRepository()
  const base = addCommits(local, 1)
  const shared = join(scratch(), 'shared.git')
  git('.', 'clone', '--bare', local, shared)
  git(shared, 'config', 'gc.autoPackLimit', '2')
  git(shared, 'config', 'receive.autoGc', 'false')
  const failures = []
  const upkeep = { onError: (error) => failures.push(error.message) }
  const open = (name) => openRepository(`/${name}`, { upkeep, config: ['receive.autoGc=true'] })
  const server = await ourHttp({ open })
  const url = server.url(shared)
  const repo = await openForTest(t, local)
  const pushers = {
    theirs: async (refspec) => (await tryGit(local, 'push', shared, refspec)).status === 0,
    ours: async (refspec) => (await push(repo, url, { refspecs: [refspec] }))[0].ok,
  }
  for (const branch of Object.keys(pushers)) addCommits(local, ROUNDS, { branch, from: base })
  async function pushAll(branch) {
    for (let round = ROUNDS - 1, refusals = 0; round >= 0;) {
      if (await pushers[branch](`${branch}~${round}:refs/heads/${branch}`)) round--
      else if (++refusals > 50) throw new Error(`${branch} cannot push`)
    }
  }
  let [isPushing, compactions] = [true, 0]
  async function meanwhile(work) {
    do await work()
    while (isPushing)
  }
  const pause = () => new Promise((resolve) => setTimeout(resolve, 50))
  await Promise.all([
    Promise.all(Object.keys(pushers).map(pushAll)).finally(() => (isPushing = false)),
    meanwhile(() => tryGit(shared, 'gc', '--quiet').then(pause)),
    meanwhile(async () => {
      const { status, stderr } = await cli(['compact', shared])
      if (status !== 0 && !/is running|\.lock' exists/.test(stderr)) failures.push(stderr)
    }),
    meanwhile(async () => {
      await compactDir(shared).then(
        () => compactions++,
        (error) => error.code === 'LOCKED' || failures.push(error.message),
      )
      await pause()
    }),
    meanwhile(async () => {
      const copy = join(scratch(), 'copy')
      await (await clone(url, copy)).close()
      await gitAsync(copy, 'fsck')
    }),
  ])
  await compactDir(shared)
  t.same(failures, [], `${compactions} compactions in this process`)
  t.equal(refsOf(shared), refsOf(local))
  fsck(shared)
})
