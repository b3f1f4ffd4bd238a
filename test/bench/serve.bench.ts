// Serving: full clones and small fetches beside git, stalls, floods and leaks.
// SERVE_PARTS=clones,fetches,... runs only some of them.
import { once } from 'node:events'
import { closeSync, createReadStream, openSync, rmSync, writeFileSync } from 'node:fs'
import { Agent } from 'node:http'
import { connect } from 'node:net'
import { basename, join } from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import {
  addCommits,
  cliPath,
  emptyRepository,
  git,
  refsOf,
  sampleRepository,
} from '../support/git.js'
import { gitAsync } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { indexWithGit, objectCount } from '../support/streams.js'
import { compare, measure, median, note, settings } from './measure.js'
import { large, small, withRefs } from './repositories.js'
import {
  cloneRequest,
  command,
  copyOf,
  DELIM,
  HEADERS,
  NO_CACHE,
  packIn,
  root,
  sendRequest,
  withServer,
} from './serving.js'

async function clones() {
  const dir = copyOf(large(), 'large.git')
  const body = cloneRequest(dir)
  const [input, ours, theirs] = ['request', 'ours', 'theirs'].map((name) => join(scratch(), name))
  writeFileSync(input, body)
  const uploadPack = (program, output) => async () => {
    const stdio = [openSync(input, 'r'), openSync(output, 'w')]
    const env = { GIT_PROTOCOL: 'version=2' }
    return measure([...program, 'upload-pack', '--stateless-rpc', dir], { stdio, env }).finally(
      () => stdio.forEach((fd) => closeSync(fd)),
    )
  }
  const variants = {
    'git-duplex': uploadPack([process.execPath, cliPath], ours),
    git: uploadPack(['git'], theirs),
  }
  let checked
  async function check() {
    const [pack, expected] = [
      await packIn(createReadStream(ours)),
      await packIn(createReadStream(theirs)),
    ]
    if (objectCount(pack) !== objectCount(expected)) throw new Error("the pack differs from git's")
    if (!checked?.equals(pack))
      rmSync(indexWithGit((checked = pack), undefined, []), { recursive: true })
  }

  await compare('serving a full clone, large, no bitmap, first time', variants)
  await check()
  await withServer(async ({ http, stats }) => {
    async function again() {
      rmSync(ours)
      const curl = ['curl', '-q', '-sS', '-o', ours, '--data-binary', `@${input}`]
      const headers = Object.entries(HEADERS).flatMap((header) => ['-H', header.join(': ')])
      const { seconds } = await measure([...curl, ...headers, `${http}large.git/git-upload-pack`])
      return { seconds, ...(await stats()) }
    }
    await again()
    await compare('serving a full clone, large, no bitmap, again', {
      'git-duplex serve': again,
      git: variants.git,
    })
  })
  await check()
  git(dir, 'repack', '-adb')
  await compare("serving a full clone, large, with git's bitmap", variants)
  await check()
}

/** Each fetch is the three requests that git makes, and brings one commit in a pack made anew. */
async function fetches() {
  const dir = copyOf(small(), 'small.git')
  const branch = git(dir, 'symbolic-ref', '--short', 'HEAD')
  const have = git(dir, 'rev-parse', 'HEAD')
  // The commit is made anew for its date, which must be later than its parent's.
  const tree = `${addCommits(dir, 1, { branch })}^{tree}`
  const want = git(dir, 'commit-tree', '-m', 'one more', '-p', have, tree)
  git(dir, 'update-ref', 'HEAD', want)
  const haves = git(dir, 'rev-list', '-16', have)
    .split('\n')
    .map((id) => `have ${id}`)
  const bodies = [
    undefined,
    command('ls-refs', 'peel', 'symrefs', 'ref-prefix refs/heads/', 'ref-prefix HEAD'),
    command(
      'fetch',
      'thin-pack',
      'no-progress',
      'include-tag',
      'ofs-delta',
      `want ${want}`,
      ...haves,
    ),
  ]
  async function rate(url, seconds = 4) {
    const agent = new Agent({ keepAlive: true })
    const started = performance.now()
    const answers = []
    let count = 0
    async function client() {
      while (performance.now() < started + seconds * 1000) {
        let answer
        for (const body of bodies) {
          const chunks = []
          await once(
            (await sendRequest(url, body, { agent })).on('data', (chunk) => chunks.push(chunk)),
            'end',
          )
          answer = Buffer.concat(chunks)
        }
        if (!answers.some((seen) => seen.equals(answer))) answers.push(answer)
        count += bodies.length
      }
    }
    await Promise.all(Array.from({ length: 32 }, client))
    const perSecond = count / ((performance.now() - started) / 1000)
    agent.destroy()
    const local = emptyRepository()
    writeFileSync(join(local, 'objects/info/alternates'), join(small(), 'objects'))
    for (const answer of answers)
      indexWithGit(await packIn(Readable.from([answer])), local, ['--strict', '--fix-thin'])
    git(local, 'rev-list', '--objects', want, `^${have}`)
    return { perSecond, count }
  }

  const backend = await gitHttp()
  await withServer(
    async ({ http, stats }) => {
      const [ours, theirs, costs] = [[], [], []]
      await rate(`${http}small.git`)
      for (let run = 0; run < settings.runs; run++) {
        await stats()
        const { perSecond, count } = await rate(`${http}small.git`)
        ours.push(perSecond)
        costs.push(((await stats()).cpu / count) * 1000)
        theirs.push((await rate(backend.url(dir))).perSecond)
      }
      note('serving a one-commit fetch to 32 clients at once, requests a second', {
        'git-duplex serve': Math.round(median(ours)),
        'git http-backend': Math.round(median(theirs)),
        ours: `${(median(ours) / median(theirs)).toFixed(1)} x`,
        'our CPU for a request': `${median(costs).toFixed(2)} ms`,
      })
    },
    { env: NO_CACHE },
  )
}

async function refs() {
  const args = ['upload-pack', '--advertise-refs', withRefs(1e6)]
  await compare('advertising a million refs', {
    'git-duplex': () => measure([process.execPath, cliPath, ...args]),
    git: () => measure(['git', ...args]),
  })
}

async function stalls() {
  const dir = copyOf(large(), 'large.git')
  const target = emptyRepository({ dir: join(root, 'pushed.git') })
  await withServer(async ({ http, stats }) => {
    const figures = {}
    for (const [name, work] of Object.entries({
      'a large clone': async () =>
        once((await sendRequest(`${http}large.git`, cloneRequest(dir))).resume(), 'end'),
      'a large push': () => gitAsync(dir, 'push', '--mirror', `${http}pushed.git`),
    })) {
      await stats()
      await work()
      figures[name] = `${(await stats()).stall.toFixed(0)} ms`
    }
    if (refsOf(target) !== refsOf(dir)) throw new Error('the push lost refs')
    note("the event loop's longest stall", figures)
  })
}

/** Each is sent until the server refuses it. */
async function floods() {
  const dir = sampleRepository({ dir: join(root, 'flooded.git') })
  const want = `want ${git(dir, 'rev-parse', 'main')}`
  const id = (at) => at.toString(16).padStart(40, '1')
  const open = (service, extra = '') => pkt(`git-${service}-pack /${basename(dir)}\0${extra}`)
  const fetchV2 = script(open('upload', '\0version=2\0'), 'command=fetch', DELIM)
  const create = (name) => pkt(`${'0'.repeat(40)} ${id(0)} refs/heads/${name}`)
  const lists = {
    'endless wants': [fetchV2, (at) => pkt(`want ${id(at)}`)],
    'endless haves, v2': [fetchV2, (at) => pkt(`have ${id(at)}`)],
    'endless haves, v0': [
      script(open('upload'), `${want} multi_ack`, null),
      (at) => pkt(at % 32 ? `have ${id(at)}` : null),
    ],
    'endless commands': [open('receive'), create],
    'endless long commands': [open('receive'), () => create(`日${'x'.repeat(60_000)}`)],
  }
  const figures = {}
  await withServer(
    async ({ http, git: url, stats }) => {
      async function record(name, flood) {
        const started = performance.now()
        const limit = /limits\.\w+/.exec(await flood())?.[0]
        if (!limit) throw new Error(`${name} was not refused by a limit`)
        const seconds = ((performance.now() - started) / 1000).toFixed(1)
        figures[name] = `${seconds} s (cpu ${(await stats()).cpu.toFixed(1)} s), ${limit}`
      }
      for (const [name, [start, lineAt]] of Object.entries(lists)) {
        await record(name, async () => {
          const socket = connect(new URL(url).port, '127.0.0.1')
          let received = ''
          socket.on('data', (text) => (received = (received + text).slice(-500))).write(start)
          for (let at = 0; !received.includes('limits.') && socket.writable;) {
            const lines = Array.from({ length: 256 }, () => lineAt(++at))
            await new Promise((resolve) =>
              socket.write(Buffer.concat(lines), () => setImmediate(resolve)),
            )
          }
          socket.destroy()
          return received
        })
      }
      // Gzip members may follow one another: this is 4 GiB of haves.
      const member = gzipSync(Buffer.alloc(49 * 342_000, pkt(`have ${id(0)}`)))
      const bomb = Buffer.concat([
        gzipSync(script('command=fetch', DELIM)),
        ...Array(256).fill(member),
      ])
      await record('a gzip bomb', async () => {
        const response = await sendRequest(`${http}flooded.git`, bomb, {
          headers: { 'content-encoding': 'gzip' },
        })
        return Buffer.concat(await response.toArray()).toString()
      })
      figures['peak resident'] = `${(await stats()).megabytes.toFixed(0)} MB`
    },
    { nodeFlags: ['--max-old-space-size=512'] },
  )
  note('refusing a flood, with a 512 MB heap', figures)
}

async function leaks() {
  const dir = sampleRepository({ dir: join(root, 'busy.git') })
  git(dir, 'gc')
  const body = cloneRequest(dir)
  const head = `POST /busy.git/git-upload-pack HTTP/1.1\r\nHost: a\r\nConnection: close\r\nGit-Protocol: version=2\r\nContent-Type: application/x-git-upload-pack-request\r\nContent-Length: ${body.length}\r\n\r\n`
  await withServer(async ({ http, git: url, stats }) => {
    const kinds = [
      [http, script(Buffer.from(head), body)],
      [url, script('git-upload-pack /busy.git\0\0version=2\0', body, null)],
    ]
    async function visit(count) {
      async function client() {
        while (count-- > 0) {
          const [[address, bytes], isCut] = [kinds[count % 2], count % 3 === 0]
          const socket = connect(new URL(address).port, '127.0.0.1')
          socket.write(
            bytes.subarray(0, isCut && count % 5 === 0 ? count % bytes.length : undefined),
            () => {
              if (isCut) setTimeout(() => socket.resetAndDestroy(), count % 4)
            },
          )
          await once(socket.resume(), 'close')
        }
      }
      await Promise.all(Array.from({ length: 16 }, client))
      await sleep(2500)
      const { descriptors, heap } = await stats()
      return `${descriptors} descriptors, ${heap.toFixed(1)} MB of heap`
    }
    note('10,000 connections, a third of them cut', {
      'after 1,000 to warm up': await visit(1000),
      'after the 10,000': await visit(10_000),
    })
  })
}

export default async function () {
  const parts = { clones, fetches, refs, stalls, floods, leaks }
  for (const name of process.env.SERVE_PARTS?.split(',') ?? Object.keys(parts)) await parts[name]()
}
