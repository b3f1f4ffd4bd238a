// SIGKILL, a full disk and a cut connection, at each step of each operation that writes.
// By default only a few of the kills are real, and other storage than plain files is sampled. For
// all:
//   node build/test/faults/crashes.test.js all ['reftable: a fetch']
// GIT_DUPLEX_SMALL_DISK may name an empty file system of at most 64 MiB, which is then really
// filled.
import { watchingDisk } from './disk.js'
import { remoteRepository, prepareScenario, fileStateOf } from './scenario.js'
import { join } from 'node:path'
import test from 'tape'
import { run } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { fillDisk } from './small-disk.js'

// These load the library, so disk.ts must have wrapped `fs` before them.
const { open } = await import('./operations.js')
const { brokenConnection } = await import('./broken-connection.js')
const { seededRandom } = await import('../support/history.js')

const [extent, only = ''] = process.argv.slice(2)
const runsAll = extent === 'all'
const smallDisk = process.env.GIT_DUPLEX_SMALL_DISK
const random = seededRandom(8)
const transfers = ['clone', 'fetch', 'deepening fetch', 'receive']
const operationsByStorage = {
  files: [...transfers, 'compact', ...(runsAll ? ['merge'] : [])],
  reftable: runsAll ? [...transfers, 'compact'] : ['receive'],
  blobs: runsAll ? [...transfers, 'compact'] : ['clone', 'receive', 'compact'],
}

for (const [storage, names] of Object.entries(operationsByStorage)) {
  for (const name of names) {
    const title = `${storage}: a ${name}`
    if (!title.includes(only)) continue
    let scenario

    test(`${title} that is killed leaves what the next can finish`, async (t) => {
      const { steps, states, fresh, findFaults } = (scenario = await prepareScenario(name, storage))
      const program = join(import.meta.dirname, 'killed.js')
      const [stateAt, { step: sampled }] = [...states][1 + random(states.size - 1)]
      // One step more than there are is a kill just after the acknowledgment.
      const chosen = runsAll ? Array(steps + 1).keys() : [sampled]
      const faults = []
      for (const step of chosen) {
        const dir = fresh()
        const args = [program, name, storage, dir, remoteRepository, step]
        const { status, stdout } = await run(process.execPath, args, { env: { TMPDIR: scratch() } })
        if (status !== null || Boolean(stdout) !== (step === steps))
          faults.push(`${step} is no step`)
        if (storage === 'files' && step === sampled)
          t.equal(fileStateOf(dir), stateAt, 'as rehearsed')
        scenario.clearChecked()
        for (const fault of await findFaults(dir, JSON.parse(stdout || '[]')))
          faults.push(`step ${step}: ${fault}`)
      }
      t.same(faults, [], `${runsAll ? 'all' : 'one'} of ${steps + 1} steps`)
    })

    if (storage !== 'files' && name !== 'clone' && !runsAll) continue

    // A kill leaves what the disk held at that moment, and copying that is faster than a real kill.
    test(`${title} passes through no state that the next cannot finish`, async (t) => {
      const faults = []
      for (const { step, dir } of scenario.states.values()) {
        for (const fault of await scenario.findFaults(dir)) faults.push(`step ${step}: ${fault}`)
      }
      t.ok(scenario.states.size > 2, `${scenario.states.size} states`)
      t.same(faults, [])
    })

    if (storage !== 'files' && !runsAll) continue

    /** A server sends its client fewer details than it logs. */
    const unexplained = ({ errors }) =>
      /no space left|^$/.test(errors) || (storage === 'blobs' && name === 'receive')
        ? []
        : errors.slice(0, 1)

    test(`${title} that fills the disk at any step says so, and cleans up`, async (t) => {
      const others = []
      const faults = await scenario.faultsOf(async (dir, step) => {
        let count = 0
        const isFull = (needsSpace) => needsSpace && count++ >= step
        const outcome = await watchingDisk(isFull, () => scenario.attempt(dir))
        others.push(...unexplained(outcome))
        return count > step && outcome
      })
      t.same([...faults, ...others], [])
    })

    for (const resource of smallDisk ? ['blocks', 'files'] : []) {
      test(`${title} on a disk that is really out of ${resource} does the same`, async (t) => {
        const others = []
        let failures = 0
        scenario.clearChecked()
        async function fail(dir, room) {
          const release = fillDisk(smallDisk, resource, room)
          const outcome = await scenario.attempt(dir).finally(release)
          others.push(...unexplained(outcome))
          failures = room
          return outcome.errors.length > 0 && outcome
        }
        const faults = await scenario.faultsOf(fail, { parent: smallDisk, fewest: 0 })
        t.same([...faults, ...others], [], `it fails until there is room for ${failures}`)
      })
    }

    for (const scheme of transfers.includes(name) ? ['git', 'http'] : []) {
      const stride = runsAll ? 53 : scheme === 'git' ? 131 : 397
      if (!runsAll && (name === 'deepening fetch' || (name === 'clone' && scheme === 'http')))
        continue
      test(`${title} over ${scheme} that is cut off changes all that it reports, or nothing`, async (t) => {
        const isPush = name === 'receive'
        const wire = await brokenConnection(scheme, (path) =>
          open(isPush ? storage : 'files', path),
        )
        const faults = await scenario.faultsOf(
          async (dir, step) => {
            const route = isPush ? { url: wire.url(dir) } : { remote: wire.url(remoteRepository) }
            return wire.cutAfter(step * stride, () => scenario.attempt(dir, route))
          },
          { fewest: 3 },
        )
        t.same(faults, [])
      })
    }
  }
}
