// The bytes of a clone that pass through a server that hands out presigned URLs. Needs
// GIT_DUPLEX_S3: see support/s3-server.
import { compact, initDfsRepository, openDfsRepository } from '../../dfs.js'
import { asOtherProcess, importRepository } from '../support/blob-stores.js'
import { addCommits, fsck, git } from '../support/git.js'
import { gitAsync, ourHttp } from '../support/our-servers.js'
import { endpoint, newBucket } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { note } from './measure.js'
import { small } from './repositories.js'

const PUSHES = 10

export default async function () {
  if (!endpoint) return console.log('\nPackfile URIs are skipped: set GIT_DUPLEX_S3')
  const { store } = await newBucket()
  const repo = await initDfsRepository(store, 'r.git')
  await importRepository(repo, small())
  const head = git(small(), 'symbolic-ref', 'HEAD')
  await repo.refs.link('HEAD', head)
  await compact(repo)

  const copy = await compareClones(store, 'compacted')
  const { url } = await ourHttp({ open: () => openDfsRepository(store, 'r.git') })
  for (let count = 0; count < PUSHES; count++) {
    addCommits(copy, 1, { branch: head.replace('refs/heads/', '') })
    await gitAsync(copy, 'push', url('/r.git'), head)
  }
  await compareClones(store, `${PUSHES} pushes later`)
}

async function compareClones(store, state) {
  const whole = await cloneFromColdServer(store, [])
  const offloaded = await cloneFromColdServer(store, ['-c', 'fetch.uriProtocols=http'])
  fsck(offloaded.copy)
  const figures = {}
  for (const name of ['to the client', 'from the client', 'from the bucket']) {
    const share = ((100 * offloaded[name]) / whole[name]).toFixed(2)
    figures[name] = `${offloaded[name]} with URIs, ${whole[name]} without (${share}%)`
  }
  note(`bytes through a cold server for git clone, small, ${state}`, figures)
  return offloaded.copy
}

/** Counts all bytes on the client's connections, and those of the blobs that the server reads. */
async function cloneFromColdServer(store, flags) {
  let read = 0
  const counted = asOtherProcess(store, async (_, send) => {
    const blob = await send()
    read += blob?.data?.length ?? 0
    return blob
  })
  counted.url = store.url
  const { server, url } = await ourHttp({
    open: () => openDfsRepository(counted, 'r.git', { maxAge: Infinity }),
    uploadPack: { packfileUris: true },
  })
  const [sockets, copy] = [[], scratch()]
  server.on('connection', (socket) => sockets.push(socket))
  await gitAsync('.', ...flags, 'clone', '-q', '--bare', url('/r.git'), copy)
  const total = (name) => sockets.reduce((sum, socket) => sum + socket[name], 0)
  return {
    copy,
    'to the client': total('bytesWritten'),
    'from the client': total('bytesRead'),
    'from the bucket': read,
  }
}
