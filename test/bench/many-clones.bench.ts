// Shallow clones by git, all at the same moment, from `git-duplex serve` with its defaults.
// CLONES=20 changes their number.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fsck, git, run } from '../support/git.js'
import { ourServe } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { note } from './measure.js'
import { small } from './repositories.js'

const TARGET_MEGABYTES = 600
const TICKS_PER_SECOND = 100
const count = Number(process.env.CLONES ?? 200)

export default async function () {
  const [root, copies] = [scratch(), scratch()]
  git(root, 'clone', '--mirror', small(), 'small.git')
  const head = git(join(root, 'small.git'), 'rev-parse', 'HEAD')
  const served = await ourServe([root, '--http', '0'])
  try {
    const dirs = Array.from({ length: count }, (_, index) => join(copies, String(index)))
    const args = ['clone', '--bare', '--progress', '--depth=1', `${served.http}small.git`]
    const started = performance.now()
    // Starting so many programs takes a while. The server resumes when all have been started.
    served.child.kill('SIGSTOP')
    const clones = dirs.map((dir) => run('git', [...args, dir]))
    served.child.kill('SIGCONT')
    const results = await Promise.all(clones)
    const seconds = (performance.now() - started) / 1000

    const proc = (name) => readFileSync(`/proc/${served.child.pid}/${name}`, 'utf8')
    const megabytes = (/VmHWM:\s*(\d+)/.exec(proc('status'))[1] * 1024) / 1e6
    const [user, system] = proc('stat').split(') ')[1].split(' ').slice(11, 13).map(Number)
    const failed = results.filter(({ status }) => status !== 0)
    note(`${count} simultaneous shallow clones, small`, {
      succeeded: count - failed.length,
      'waited in the queue': results.filter(({ stderr }) => stderr.includes('Waiting')).length,
      'all done after': `${seconds.toFixed(1)} s`,
      "the server's CPU": `${((user + system) / TICKS_PER_SECOND).toFixed(1)} s`,
      "the server's peak memory": `${megabytes.toFixed(0)} MB (target: ${TARGET_MEGABYTES})`,
    })
    if (failed.length > 0) throw new Error(failed[0].stderr)
    if (dirs.some((dir) => git(dir, 'rev-parse', 'HEAD') !== head) || fsck(dirs.at(-1)) !== '')
      throw new Error('a clone differs from its source')
  } finally {
    await served.stop()
  }
}
