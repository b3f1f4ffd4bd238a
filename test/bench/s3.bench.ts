// Serving from S3 beside serving from disk. Needs GIT_DUPLEX_S3: see support/s3-server.
import { compact, initDfsRepository, openDfsRepository, s3Store } from '../../dfs.js'
import { asOtherProcess, importRepository, manifestOf, pushFile } from '../support/blob-stores.js'
import { fsck, git } from '../support/git.js'
import { ourServe } from '../support/our-servers.js'
import { endpoint, newBucket, s3Client, s3Environment, s3Relay } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure, note } from './measure.js'
import { small } from './repositories.js'

const DELAY = 30

export default async function () {
  if (!endpoint) return console.log('\nS3 is skipped: set GIT_DUPLEX_S3')
  const s3 = { ...(await newBucket()), relay: await s3Relay() }
  await clones(s3)
  await pushes(s3)
  await millionRefs(s3)
}

async function clones({ bucket, store, relay }) {
  const root = scratch()
  git(root, 'clone', '--mirror', small(), 'r.git')
  const repo = await initDfsRepository(store, 'r.git')
  await importRepository(repo, small())
  await repo.refs.link('HEAD', git(small(), 'symbolic-ref', 'HEAD'))
  const fromDisk = () => ourServe([root, '--http', '0'])
  const fromS3 = (url?) => ourServe([`s3://${bucket}`, '--http', '0'], { env: s3Environment(url) })
  let last
  const clone = ({ http }) =>
    measure(['git', 'clone', '-q', '--bare', `${http}r.git`, (last = scratch())])
  const cold = async (starting) => {
    const server = await starting
    return clone(server).finally(server.stop)
  }

  for (const state of ['as pushed', 'compacted']) {
    if (state === 'compacted') {
      await compact(repo)
      git(`${root}/r.git`, 'repack', '-adb')
    }
    const warm = [await fromS3(), await fromDisk()]
    for (const server of warm) await clone(server)
    await compare(`git clone from a warm server, small, ${state}`, {
      S3: () => clone(warm[0]),
      disk: () => clone(warm[1]),
    })
    for (const server of warm) await server.stop()

    relay.delay = DELAY
    const [delayed, disk] = await compare(`git clone from a cold server, small, ${state}`, {
      [`S3, ${DELAY} ms a request`]: () => cold(fromS3(relay.url)).finally(() => fsck(last)),
      disk: () => cold(fromDisk()),
    })
    note('the cold clone from S3', {
      'seconds more than disk': (delayed.seconds - disk.seconds).toFixed(2),
    })
  }
}

/** Sixteen writers on one repository, each with a branch of its own. */
async function pushes({ bucket, relay }) {
  const figures = {}
  for (const [delay, processes] of [
    [0, 1],
    [DELAY, 1],
    [DELAY, 2],
  ]) {
    relay.delay = delay
    const name = `pushes-${delay}-${processes}`
    const stores = Array.from({ length: processes }, () =>
      s3Store({ client: s3Client(relay.url), bucket }),
    )
    await initDfsRepository(stores[0], name)
    const repos = await Promise.all(
      stores.map((store) => openDfsRepository(store, name, { maxAge: Infinity })),
    )
    const started = performance.now()
    const writers = Array.from({ length: 16 }, async (_, writer) => {
      for (let n = 0; n < 10; n++) {
        const { ok, reason } = await pushFile(
          repos[writer % processes],
          `b${writer}`,
          `${writer} ${n}`,
        )
        if (!ok) throw new Error(reason)
      }
    })
    await Promise.all(writers)
    figures[`${processes} queue(s), ${delay} ms added`] = (
      160_000 /
      (performance.now() - started)
    ).toFixed(1)
    for (const repo of repos) await repo.close()
  }
  note('commits a second to one repository in S3', figures)
}

async function millionRefs({ store }) {
  const repo = await initDfsRepository(store, 'million')
  const { id } = await pushFile(repo, 'main', 'text')
  const nameAt = (n) => `refs/changes/${n % 100}/${n}/1`
  await repo.refs.update(Array.from({ length: 1e6 }, (_, n) => ({ name: nameAt(n), to: id })))
  const watched = asOtherProcess(store)
  const ref = await (await openDfsRepository(watched, 'million')).refs.get(nameAt(765_432))
  if (ref.hash !== id) throw new Error('the wrong ref was found')
  const kibibytes = (sizes) => Math.round(sizes.reduce((sum, size = 0) => sum + size, 0) / 1024)
  note('find one ref among a million in S3, cold', {
    requests: watched.requests.length,
    'KiB read of the table': kibibytes(watched.requests.map(({ range }) => range?.length)),
    'KiB in the table': kibibytes(
      (await manifestOf(store, 'million')).tables.map(({ size }) => size),
    ),
  })
}
