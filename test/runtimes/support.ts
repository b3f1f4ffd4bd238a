import { join } from 'node:path'
import { fsck, git, gitBytes, refsOf, sampleRepository } from '../support/git.js'
import { incompressibleBytes } from '../support/packs.js'

export const countJobsPath = join(import.meta.dirname, 'count-jobs.js')
export const countedCommandPath = join(import.meta.dirname, 'command.js')

/** The count that count-jobs.ts printed. NaN if it printed none. */
export const jobsIn = (stderr) => Number(/^worker jobs: (\d+)$/m.exec(stderr)?.[1])

/** The sample repository, with a delta on 3 MB of noise: more than any buffer, and a job for a worker. */
export function heavyRepository() {
  const dir = sampleRepository()
  const versions = [
    incompressibleBytes(3_000_000),
    Buffer.concat([incompressibleBytes(3_000_000), Buffer.from('more')]),
  ]
  const script = versions.flatMap((data) => [
    Buffer.from('commit refs/heads/large/größe\ncommitter T <t@example.com> 1 +0000\ndata 0\n'),
    Buffer.from(`M 100644 inline large.bin\ndata ${data.length}\n`),
    data,
  ])
  gitBytes(dir, ['fast-import', '--quiet'], Buffer.concat(script))
  git(dir, 'repack', '-adf')
  return dir
}

/** Checks that a program succeeded, and left a sound copy of `source` in `dir`. */
export function checkCopy(t, { status, stderr }, dir, source, what) {
  t.equal(status, 0, status === 0 ? `${what} succeeds` : `${what}: ${stderr}`)
  t.equal(refsOf(dir), refsOf(source), `${what} brings every ref`)
  t.doesNotThrow(() => fsck(dir), `${what} brings every object`)
}
