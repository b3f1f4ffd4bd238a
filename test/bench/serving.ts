// A running `git-duplex serve`, and requests to it without a git client.
import { rmSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { pktLine, sideBand } from '../../index.js'
import { git } from '../support/git.js'
import { ourServe, until } from '../support/our-servers.js'
import { packFiles } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'

export const root = scratch()
export const HEADERS = {
  'git-protocol': 'version=2',
  'content-type': 'application/x-git-upload-pack-request',
}
export const DELIM = Buffer.from('0001')
export const command = (name, ...lines) => script(`command=${name}`, DELIM, ...lines, null)

/** A copy under the served folder that shares its packs' bytes, and has no bitmap. */
export function copyOf(source, name) {
  const dir = join(root, name)
  rmSync(dir, { recursive: true, force: true })
  git('.', 'clone', '--mirror', source, dir)
  for (const path of packFiles(dir, '.bitmap')) rmSync(path)
  return dir
}

export async function withServer(work, { nodeFlags = [], env = {} } = {}) {
  const preload = [
    '--expose-gc',
    '--import',
    new URL('programs/process-stats.js', import.meta.url).href,
  ]
  const args = [root, '--http', '0', '--git', '0', '--allow-push']
  const served = await ourServe(args, { nodeFlags: [...preload, ...nodeFlags], env })
  async function stats() {
    served.log = ''
    served.child.kill('SIGUSR2')
    await until(() => /^stats .*\n/m.test(served.log))
    return JSON.parse(/^stats (.*)/m.exec(served.log)[1])
  }
  try {
    return await work({ ...served, stats })
  } finally {
    await served.stop()
  }
}

/** One request in protocol version 2: a POST if it has a body. */
export async function sendRequest(url, body?, { agent = false, headers: more = {} } = {}) {
  const headers = { ...HEADERS, ...more }
  const path = body ? '/git-upload-pack' : '/info/refs?service=git-upload-pack'
  const outgoing = request(url + path, { method: body ? 'POST' : 'GET', headers, agent })
  // A refusal may come before the body has gone, and then the rest cannot be written.
  return new Promise((resolve, reject) =>
    outgoing.on('response', resolve).on('error', reject).end(body),
  )
}

/** The pack in a response to `fetch`. */
export async function packIn(answer) {
  const packets = await answer.pipe(pktLine.decode()).toArray()
  const start = packets.findIndex(({ data }) => data?.length === 9 && String(data) === 'packfile\n')
  const bands = await Readable.from(packets.slice(start + 1))
    .pipe(sideBand.demux())
    .toArray()
  return Buffer.concat(bands.filter(({ band }) => band === 1).map(({ data }) => data))
}

export function cloneRequest(dir) {
  const tips = new Set(git(dir, 'for-each-ref', '--format=%(objectname)').split('\n'))
  return command(
    'fetch',
    'ofs-delta',
    'no-progress',
    ...[...tips].map((id) => `want ${id}`),
    'done',
  )
}

/** The environment of a server that makes every pack anew. */
export const NO_CACHE = {
  GIT_CONFIG_PARAMETERS: "'duplex.cache.sentPacks=0' 'duplex.cache.sentPackFiles=0'",
}
