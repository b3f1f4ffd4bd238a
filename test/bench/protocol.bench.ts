// The protocol alone. git's response is recorded once and replayed, so that the server is not what
// is measured.
import assert from 'node:assert'
import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { appendFileSync, closeSync, createReadStream, openSync, rmSync, statSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { cliPath, emptyRepository, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { gitDaemon, listen } from '../support/servers.js'
import { compare, measure, settings } from './measure.js'
import { withRefs } from './repositories.js'

const node = process.execPath

async function replayingServer() {
  const dir = emptyRepository()
  const [blob, recording] = ['blob', 'recording'].map((name) => join(dir, name))
  for (let count = 0; count < 1024; count++) appendFileSync(blob, randomBytes(1 << 20))
  git(dir, 'config', 'core.compression', '0')
  const id = git(dir, 'hash-object', '-w', blob)
  // The old client never emits the last ref.
  for (const name of ['large', 'last']) git(dir, 'tag', name, id)
  const output = openSync(recording, 'w')
  const input = script(`want ${id} side-band-64k no-progress\n`, null, 'done\n')
  execFileSync('git', ['upload-pack', '--stateless-rpc', dir], { input, stdio: ['pipe', output] })
  closeSync(output)

  const refAdvertisement = gitBytes('.', ['upload-pack', '--advertise-refs', dir])
  const server = createServer((socket) => {
    let received = ''
    socket.on('error', () => {}).write(refAdvertisement)
    socket.on('data', (chunk) => {
      if ((received += chunk).endsWith('done\n'))
        createReadStream(recording, { highWaterMark: 1 << 20 }).pipe(socket)
    })
  })
  return { url: `git://127.0.0.1:${await listen(server)}/large`, dir }
}

async function largePack() {
  const { url, dir } = await replayingServer()
  const file = join(scratch(), 'received.pack')
  let isChecked = false
  const by = (way) => async () => {
    rmSync(file, { force: true })
    const result = await measure([
      node,
      join(import.meta.dirname, 'programs/receive.js'),
      way,
      url,
      file,
    ])
    assert(statSync(file).size > 2 ** 30)
    if (way === 'ours' && !isChecked) isChecked = Boolean(git(dir, 'index-pack', file))
    return result
  }
  await compare('a 1 GiB pack, socket to file', {
    'git-duplex': by('ours'),
    'bare socket, SHA-1, file': by('bare'),
    'git-fetch-pack (no SHA-1)': by('old'),
  })
  await compare(
    'the same, with a slow reader',
    { 'git-duplex': by('slow'), 'git-duplex, fast reader': by('ours') },
    { runs: 1 },
  )
  for (const path of [file, dir]) rmSync(path, { recursive: true })
}

async function manyRefs(daemon) {
  const dir = withRefs(500_000)
  const args = ['ls-remote', daemon.url(dir)]
  assert((await run(node, [cliPath, ...args])).bytes.equals((await run('git', args)).bytes))
  await compare('ls-remote, 500,000 refs', {
    'git-duplex': () => measure([node, cliPath, ...args]),
    git: () => measure(['git', ...args]),
  })
}

async function startUp(daemon) {
  const url = daemon.url(sampleRepository())
  const variants = {
    'git-duplex': () => measure([node, cliPath, 'ls-remote', url]),
    'node -e 0': () => measure([node, '-e', '0']),
    git: () => measure(['git', 'ls-remote', url]),
  }
  await compare('start-up: ls-remote of a tiny repository', variants, { runs: settings.runs * 5 })
}

export default async function () {
  const daemon = await gitDaemon()
  await startUp(daemon)
  await manyRefs(daemon)
  await largePack()
}
