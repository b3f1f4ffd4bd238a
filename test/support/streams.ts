// Drives client streams to their end, and checks what they received with git.
import { connect, fetchPack, sendPack } from '../../index.js'
import { emptyRepository, git, gitBytes } from './git.js'

/** Everything that a client emits until it closes. `peer` is a URL or a duplex of packets. */
export async function runToEnd(client, peer, options?) {
  const got = { client, refs: [], statuses: [], errors: [], progress: '', packEnded: false }
  const chunks = []
  client.on('error', (error) => got.errors.push(error))
  client.refs.on('data', (ref) => got.refs.push(ref))
  client.progress.on('data', (text) => (got.progress += text))
  client.status?.on('data', (status) => got.statuses.push(status))
  if (!client.status)
    client.pack.on('data', (chunk) => chunks.push(chunk)).on('end', () => (got.packEnded = true))
  client.pipe(typeof peer === 'string' ? connect(peer, options) : peer).pipe(client)
  await new Promise((resolve) => client.on('close', resolve))
  await new Promise(setImmediate)
  return { ...got, error: got.errors[0], pack: Buffer.concat(chunks) }
}

export const fetchPackFrom = (peer, options?, connectOptions?) =>
  runToEnd(fetchPack(options), peer, connectOptions)

export function sendPackTo(peer, options, pack?, connectOptions?) {
  const client = sendPack(options)
  client.pack.end(pack)
  return runToEnd(client, peer, connectOptions)
}

/** Has git index a pack into a repository, and returns the repository. */
export function indexWithGit(pack, dir = emptyRepository(), flags = ['--strict']) {
  gitBytes(dir, ['index-pack', '--stdin', ...flags], pack)
  return dir
}

export const objectCount = (pack) => pack.readUInt32BE(8)

export const countReachable = (dir, ...revisions) =>
  Number(git(dir, 'rev-list', '--objects', '--count', ...revisions))

/** A pack, made by git, of what the revisions reach. */
export const packOf = (dir, ...revisions) =>
  gitBytes(dir, ['pack-objects', '--revs', '--stdout', '-q'], revisions.join('\n') + '\n')

/** What a promise rejects with. */
export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('expected a failure')),
    (error) => error,
  )
