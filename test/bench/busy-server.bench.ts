// What only a running server can do: share a pack, keep small fetches quick beside large ones, and
// serve many repositories. BUSY_PARTS=identical,beside,repositories runs only some of them.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, rmSync } from 'node:fs'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { git, sampleRepository } from '../support/git.js'
import { gitAsync } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { objectCount } from '../support/streams.js'
import { median, note } from './measure.js'
import { large, small } from './repositories.js'
import { command, copyOf, NO_CACHE, packIn, root, sendRequest, withServer } from './serving.js'

const CLIENTS = 20
const REPOSITORIES = 1000
const SAMPLES = 15
const TICKS_PER_SECOND = 100

const FLAGS = ['thin-pack', 'include-tag', 'ofs-delta']
const fetchOf = (dir, ...lines) =>
  command('fetch', ...FLAGS, ...lines, `want ${git(dir, 'rev-parse', 'HEAD')}`, 'done')
const drain = async (url, body, options?) =>
  once((await sendRequest(url, body, options)).resume(), 'end')

/** The processor time of the programs that this process has started and seen exit. */
function childSeconds() {
  const fields = readFileSync('/proc/self/stat', 'utf8').split(') ')[1].split(' ')
  return (Number(fields[13]) + Number(fields[14])) / TICKS_PER_SECOND
}

async function identical() {
  const dir = copyOf(large(), 'large.git')
  const body = fetchOf(dir, 'deepen 1')
  async function burst(url) {
    const count = async () => objectCount(await packIn(await sendRequest(url, body)))
    return [...new Set(await Promise.all(Array.from({ length: CLIENTS }, count)))].join()
  }
  const before = childSeconds()
  const expected = await burst((await gitHttp()).url(dir))
  await sleep(200)
  const theirs = childSeconds() - before
  await withServer(async ({ http, stats }) => {
    const figures = { 'git http-backend': `${theirs.toFixed(2)} s` }
    await stats()
    for (const name of ['ours, all at once', 'ours, again']) {
      if ((await burst(`${http}large.git`)) !== expected) throw new Error("a pack is not git's")
      const { cpu, megabytes, stall } = await stats()
      const costs = `${megabytes.toFixed(0)} MB, longest stall ${stall.toFixed(0)} ms`
      figures[name] = `${cpu.toFixed(2)} s, ${(cpu / theirs).toFixed(3)} x, ${costs}`
    }
    note(`processor time for ${CLIENTS} requests of depth 1, large (target: 0.15 x)`, figures)
  })
}

/** The cache is off, so that every pack is made. */
async function beside() {
  const body = fetchOf(copyOf(large(), 'large.git'), 'deepen 50')
  const tiny = sampleRepository({ dir: join(root, 'tiny.git') })
  git(tiny, 'gc')
  const requests = [
    undefined,
    command('ls-refs', 'peel', 'symrefs'),
    fetchOf(tiny, `have ${git(tiny, 'rev-parse', 'HEAD~')}`),
  ]
  await withServer(
    async ({ http, stats }) => {
      const url = `${http}tiny.git`
      const fetches = {
        'git clone': () => gitAsync('.', 'clone', '--bare', url, scratch()),
        async 'three bare requests'() {
          const agent = new Agent({ keepAlive: true })
          for (const request of requests) await drain(url, request, { agent })
          agent.destroy()
        },
      }
      async function medians() {
        const times = Object.values(fetches).map(() => [])
        for (let round = 0; round < SAMPLES; round++) {
          for (const [at, fetch] of Object.values(fetches).entries()) {
            await sleep(120)
            const started = performance.now()
            await fetch()
            times[at].push(performance.now() - started)
          }
        }
        return times.map(median)
      }
      for (let round = 0; round < 50; round++) await fetches['three bare requests']()
      const idle = await medians()

      await stats()
      const agent = new Agent()
      let isLoading = true
      async function load() {
        while (isLoading) await drain(`${http}large.git`, body, { agent })
      }
      const loads = Promise.allSettled([load(), load()])
      const busy = await medians()
      isLoading = false
      const { stall } = await stats()
      agent.destroy()
      for (const { reason } of await loads) if (reason && reason.code !== 'ECONNRESET') throw reason

      const figure = (at) =>
        `${idle[at].toFixed(1)} ms idle, ${busy[at].toFixed(1)} ms busy, ${(busy[at] / idle[at]).toFixed(2)} x`
      note('a small fetch while two packs of depth 50 are made, large (target: 2 x)', {
        ...Object.fromEntries(Object.keys(fetches).map((name, at) => [name, figure(at)])),
        'longest stall': `${stall.toFixed(0)} ms`,
      })
    },
    { env: NO_CACHE },
  )
}

/** Most get a fetch of one commit, and every tenth a shallow or a full clone. */
async function repositories() {
  const dir = copyOf(small(), 'many.git')
  const [fetch, shallow, full] = [
    fetchOf(dir, `have ${git(dir, 'rev-parse', 'HEAD~')}`),
    fetchOf(dir, 'deepen 1'),
    fetchOf(dir),
  ]
  await withServer(async ({ http, stats }) => {
    const figures = {}
    for (let at = 1; at <= REPOSITORIES; at++) {
      const copy = join(root, `many${at}.git`)
      execFileSync('cp', ['-al', dir, copy])
      const url = `${http}many${at}.git`
      await drain(url, command('ls-refs', 'peel', 'symrefs'))
      await packIn(await sendRequest(url, at % 10 ? fetch : at % 20 ? shallow : full)).then(
        objectCount,
      )
      if (at % (REPOSITORIES / 2) > 0) continue
      const { megabytes, descriptors, cpu } = await stats()
      figures[`after ${at}`] =
        `${megabytes.toFixed(0)} MB at most, ${descriptors} descriptors, cpu ${cpu.toFixed(1)} s`
    }
    note(`${REPOSITORIES} repositories in turn, small (target: 400 MB)`, figures)
  })
  for (let at = 1; at <= REPOSITORIES; at++)
    rmSync(join(root, `many${at}.git`), { recursive: true })
}

export default async function () {
  const parts = { identical, beside, repositories }
  for (const name of process.env.BUSY_PARTS?.split(',') ?? Object.keys(parts)) await parts[name]()
}
