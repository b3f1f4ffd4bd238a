// Many small pushes to one server, which must look after the repository by itself.
// GIT_DUPLEX_PUSHES changes their number from 10,000.
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { openRepository, push } from '../../index.js'
import { compactDir, packFiles } from '../compact/support.js'
import { emptyRepository, fsck, git, gitBytes } from '../support/git.js'
import { ourServe, until } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure, median, note, settings } from './measure.js'

const PUSHES = Number(process.env.GIT_DUPLEX_PUSHES ?? 10_000)
/** The pushes that are compared, at each end. As many again warm the server up. */
const SAMPLE = Math.ceil(PUSHES / 20)
const BRANCHES = 100

export default async function () {
  const root = scratch()
  const dir = emptyRepository({ dir: join(root, 'kept.git') })
  const source = emptyRepository()
  const commits = makeCommits(source)
  const server = await ourServe([root, '--http', '0', '--allow-push'])
  const cpu = () => cpuSecondsOf(server.child.pid)
  const repo = await openRepository(source)
  const samples = []
  let mostPacks = 0
  for (const [at, id] of commits.entries()) {
    const refspecs = [`${id}:refs/heads/main`, `${id}:refs/heads/topic/${at % BRANCHES}`]
    const [started, cpuBefore] = [performance.now(), cpu()]
    const results = await push(repo, `${server.http}kept.git`, { refspecs })
    if (!results.every(({ ok }) => ok)) throw new Error(JSON.stringify(results))
    samples.push({ milliseconds: performance.now() - started, cpuBefore })
    mostPacks = Math.max(mostPacks, packFiles(dir).length)
  }
  await until(() => !existsSync(join(dir, 'gc.pid')))
  await repo.close()
  if (/upkeep failed/.test(server.log)) throw new Error(/.*upkeep failed.*/.exec(server.log)[0])
  if (git(dir, 'rev-parse', 'main') !== commits.at(-1)) throw new Error('a push was lost')
  fsck(dir)

  function describe(part) {
    const each = ((part.at(-1).cpuBefore - part[0].cpuBefore) * 1000) / (part.length - 1)
    const middle = median(part.map(({ milliseconds }) => milliseconds))
    return `median ${middle.toFixed(1)} ms; server CPU with upkeep ${each.toFixed(1)} ms each`
  }
  note(`${PUSHES} pushes of one commit`, {
    'early pushes': describe(samples.slice(SAMPLE, 2 * SAMPLE)),
    'last pushes': describe(samples.slice(-SAMPLE)),
    'packs at the end': packFiles(dir).length,
    'most packs at any time': mostPacks,
    'loose branches': readdirSync(join(dir, 'refs/heads'), { recursive: true }).length,
  })

  cpSync(dir, join(root, 'compacted.git'), { recursive: true })
  await compactDir(join(root, 'compacted.git'))
  const serverCpu = { kept: [], compacted: [] }
  const cloneOf = (name) => async () => {
    const before = cpu()
    const taken = await measure([
      'git',
      'clone',
      '-q',
      '--bare',
      `${server.http}${name}.git`,
      scratch(),
    ])
    serverCpu[name].push(cpu() - before)
    return taken
  }
  const clones = { 'after upkeep': cloneOf('kept'), compacted: cloneOf('compacted') }
  await compare('git clones that repository', clones, { runs: Math.max(settings.runs, 5) })
  note("the server's CPU for that clone", {
    'after upkeep': `${median(serverCpu.kept).toFixed(2)} s`,
    compacted: `${median(serverCpu.compacted).toFixed(2)} s`,
  })
  await server.stop()
}

/** Makes a line of commits that each change one of 400 files, and returns their ids. */
function makeCommits(dir) {
  const data = (text) => `data ${text.length}\n${text}\n`
  let script = ''
  for (let at = 0; at < PUSHES; at++) {
    const path = `folder${at % 20}/file${Math.floor(at / 20) % 20}.txt`
    const lines = Array.from({ length: 40 }, (_, line) => `line ${line} of ${path}`)
    lines[at % 37] = `changed by commit ${at}`
    script += `commit refs/heads/main\ncommitter T <t@example.com> ${1_600_000_000 + at} +0000\n`
    script += `${data(`Commit ${at}`)}M 100644 inline ${path}\n${data(lines.join('\n'))}`
  }
  gitBytes(dir, ['fast-import', '--quiet'], script)
  return git(dir, 'rev-list', '--reverse', 'main').split('\n')
}

/** See proc_pid_stat(5): the user and system times are in hundredths of a second. */
function cpuSecondsOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')
  return (Number(fields[11]) + Number(fields[12])) / 100
}
