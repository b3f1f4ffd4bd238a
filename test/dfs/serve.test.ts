// Stock git against `serve s3://`.
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { compact, initDfsRepository, openDfsRepository } from '../../dfs.js'
import { importRepository, manifestOf, largeRepository } from '../support/blob-stores.js'
import { addCommits, emptyRepository, fsck, git, refsOf, run } from '../support/git.js'
import { gitAsync, ourServe, tryGit, until } from '../support/our-servers.js'
import { newBucket, requiresS3, s3Environment, s3Relay } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'

if (requiresS3()) {
  const [{ bucket, store }, relay] = [await newBucket(), await s3Relay()]
  const serve = (endpoint?) =>
    ourServe([`s3://${bucket}/repos`, '--http', '0', '--allow-push', '--create'], {
      env: { ...s3Environment(endpoint), TMPDIR: scratch() },
    })

  test('a cold clone, an up-to-date fetch and a small push make few requests', async (t) => {
    const name = 'repos/counted.git'
    const repo = await initDfsRepository(store, name, { initialBranch: 'main' })
    await importRepository(repo, largeRepository())
    const [{ objects, size }] = (await manifestOf(store, name)).packs
    t.ok(objects >= 30_000 && size >= 10 * 2 ** 20, `${objects} objects in ${size} bytes`)

    let server, dir
    async function count(cwd, ...args) {
      relay.requests.length = 0
      const { status, stderr } = await run('git', args, {
        cwd,
        env: { GIT_TRACE_CURL: '1', GIT_TRACE_CURL_NO_DATA: '1' },
      })
      if (status !== 0) throw new Error(stderr)
      return { s3: relay.requests.length, http: stderr.match(/Send header: (GET|POST) /g).length }
    }
    for (const state of ['as pushed', 'compacted']) {
      if (state === 'compacted') await server.stop().then(() => compact(repo))
      ;[server, dir] = [await serve(relay.url), scratch()]
      const { s3 } = await count('.', 'clone', '--mirror', `${server.http}counted.git`, dir)
      t.ok(s3 <= 30, `${state}, a cold clone makes ${s3}`)
    }
    t.teardown(() => server.stop())
    t.doesNotThrow(() => fsck(dir))
    const warm = await count('.', 'clone', '--mirror', `${server.http}counted.git`, scratch())
    t.equal(warm.s3, warm.http, `a warm clone makes ${warm.s3}, one for each HTTP request`)
    const { s3, http } = await count(dir, 'fetch')
    t.equal(s3, http, `an up-to-date fetch makes ${s3}, one for each HTTP request`)

    const counts = []
    for (let n = 0; n < 12; n++) {
      addCommits(dir, 1)
      await count(dir, 'push')
      // A merge of small packs goes on after the reply, and counts too.
      await until(async () => (await manifestOf(store, name)).packs.length <= 11)
      counts.push(relay.requests.length)
    }
    t.ok(Math.max(...counts) <= 8, `small pushes make ${counts.join(', ')}`)
    t.equal(counts[0] - counts[1], 3, "only a process's first write tries the store")
  })

  test('two servers take 200 pushes while compaction runs and one of them keeps being killed', async (t) => {
    const [name, source] = ['repos/busy.git', emptyRepository()]
    const base = addCommits(source, 5)
    // Twenty clients, each with ten commits to push one after another.
    const branches = Array.from({ length: 20 }, (_, n) => {
      addCommits(source, 10, { branch: `b${n}`, from: base })
      return git(source, 'rev-list', '--reverse', `main..b${n}`).split('\n')
    })
    const servers = await Promise.all([serve(), serve()])
    t.teardown(() => Promise.all(servers.map((server) => server.stop())))
    const urlOf = (n) => `${servers[n % 2].http}busy.git`
    await gitAsync(source, 'push', urlOf(0), 'main')

    process.setMaxListeners(0) // Each server that is started adds one.
    const tally = { acknowledged: 0, failed: 0, kills: 0, compactions: 0 }
    const expected = [`${base} refs/heads/main`]
    let isOver = false
    async function client(commits, n) {
      for (const [step, id] of commits.entries()) {
        // A ref for each push, so that no later push can hide the loss of an earlier one.
        const refs = [`refs/heads/b${n}`, `refs/pushes/${n}/${step}`]
        for (let turn = n + step; ; turn++) {
          const { status, stderr } = await tryGit(
            source,
            'push',
            '--atomic',
            urlOf(turn),
            ...refs.map((ref) => `${id}:${ref}`),
          )
          if (status === 0) break
          // The last write of a killed server may land while the push is being tried again.
          const isOvertaken = /but expected|already exists/.test(stderr)
          if (turn % 2 === 0 && !isOvertaken)
            throw new Error(`the server that is left alone failed: ${stderr}`)
          tally.failed++
        }
        tally.acknowledged++
        expected.push(
          ...refs.slice(step === commits.length - 1 ? 0 : 1).map((ref) => `${id} ${ref}`),
        )
      }
    }
    async function killer() {
      while (!isOver) {
        // It has begun to write by then, and has other pushes under way.
        const taken = () => servers[1].log.match(/receive-pack.* ok$/gm)?.length ?? 0
        await until(() => isOver || taken() >= 8 + 3 * (tally.kills % 5))
        servers[1].child.kill('SIGKILL')
        await servers[1].exited
        servers[1] = await serve()
        tally.kills++
      }
    }
    async function compactor() {
      const repo = await openDfsRepository(store, name)
      for (; !isOver; tally.compactions++) {
        await compact(repo, { grace: 60_000 })
        await sleep(500)
      }
    }
    const pushing = Promise.all(branches.map(client)).finally(() => {
      isOver = true
    })
    await Promise.all([pushing, killer(), compactor()])
    const { acknowledged, failed, kills, compactions } = tally
    t.ok(acknowledged === 200 && failed > 0 && kills > 2 && compactions > 2, JSON.stringify(tally))

    for (const [n, when] of ['as they left it', 'with every replaced file deleted'].entries()) {
      if (n > 0) await compact(await openDfsRepository(store, name), { grace: 0 })
      const dir = scratch()
      await gitAsync('.', 'clone', '--mirror', urlOf(n + 1), dir)
      t.deepEqual(refsOf(dir).split('\n').sort(), expected.sort(), when)
      t.equal(git(dir, 'symbolic-ref', 'HEAD'), 'refs/heads/main')
      t.doesNotThrow(() => fsck(dir))
    }
  })
}
