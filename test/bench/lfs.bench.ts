// Moves LFS objects to and from `git-duplex serve --lfs`, beside git-lfs with the same server. It
// needs 2 GiB of disk.
import assert from 'node:assert'
import { createHash } from 'node:crypto'
import { mkdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { commitFiles, idsOf, storedIds } from '../lfs/support.js'
import { cliPath, emptyRepository, git } from '../support/git.js'
import { ourServe } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure, note } from './measure.js'

const SMALL_COUNT = 1000
const SMALL_BYTES = 4096
const LARGE_BYTES = 2 ** 31
const ours = (...args) => [process.execPath, cliPath, ...args]
const shell = (script, ...args) => ['sh', '-ec', script, 'sh', ...args]

async function smallObjects(root, server) {
  const random = incompressibleBytes(SMALL_COUNT * SMALL_BYTES)
  const contents = Array.from({ length: SMALL_COUNT }, (_, n) =>
    random.subarray(n * SMALL_BYTES, (n + 1) * SMALL_BYTES),
  )
  const source = emptyRepository({ dir: join(root, 'small.git') })
  commitFiles(source, Object.fromEntries(contents.map((data, n) => [`${n}.bin`, data])))
  const [from, to, dir] = [
    `${server.http}small.git`,
    `${server.http}copy.git`,
    join(root, 'copy.git'),
  ]
  const contender = (command, prepare?) => async () => {
    prepare?.({ dir })
    const measured = await measure(command)
    assert.deepEqual(storedIds(dir), idsOf(...contents))
    rmSync(dir, { recursive: true })
    return measured
  }
  await compare('clone 1,000 LFS objects of 4 KiB', {
    'git-duplex clone --lfs': contender(ours('clone', '--lfs', from, dir)),
    'git clone, git lfs fetch': contender(
      shell('git clone --bare "$1" "$2"; git -C "$2" lfs fetch --all', from, dir),
    ),
  })
  git(source, 'remote', 'add', 'copy', to)
  await compare('push 1,000 LFS objects of 4 KiB', {
    'git-duplex push --lfs': contender(
      ours('-C', source, 'push', '--lfs', '--no-verify', to, 'main'),
      emptyRepository,
    ),
    'git lfs push, git push': contender(
      shell('cd "$1"; git lfs push --all copy main; git push --no-verify copy main', source),
      emptyRepository,
    ),
  })
}

async function largeObject(root, server) {
  const [hash, zeros] = [createHash('sha256'), Buffer.alloc(2 ** 20)]
  for (let at = 0; at < LARGE_BYTES; at += zeros.length) hash.update(zeros)
  const oid = hash.digest('hex')
  const pathIn = (dir) => join(dir, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid)
  const source = emptyRepository({ dir: join(root, 'large.git') })
  commitFiles(source, {
    large: `version https://git-lfs.github.com/spec/v1\noid sha256:${oid}\nsize ${LARGE_BYTES}\n`,
  })
  mkdirSync(dirname(pathIn(source)), { recursive: true })
  writeFileSync(pathIn(source), '')
  truncateSync(pathIn(source), LARGE_BYTES)

  const [from, to, dir] = [
    `${server.http}large.git`,
    `${server.http}copy.git`,
    join(root, 'copy.git'),
  ]
  for (const [name, args] of Object.entries({
    clone: [from, dir],
    push: [to, 'main'],
    mirror: [from, to],
  })) {
    async function once() {
      if (name !== 'clone') emptyRepository({ dir })
      const measured = await measure(ours('-C', source, name, '--lfs', ...args))
      assert.equal(statSync(pathIn(dir)).size, LARGE_BYTES)
      rmSync(dir, { recursive: true })
      return measured
    }
    await compare(
      `${name} an LFS object of 2 GiB`,
      { [`git-duplex ${name} --lfs`]: once },
      { runs: 1 },
    )
  }
  const kibibytes = /VmHWM:\s*(\d+)/.exec(
    readFileSync(`/proc/${server.child.pid}/status`, 'utf8'),
  )[1]
  note('serve --lfs during those three', {
    'peak memory': `${Math.round((kibibytes * 1024) / 1e6)} MB`,
  })
}

export default async function () {
  for (const benchmark of [smallObjects, largeObject]) {
    const root = scratch()
    const server = await ourServe([root, '--http', '0', '--lfs', '--allow-push'])
    await benchmark(root, server).finally(server.stop)
  }
}
