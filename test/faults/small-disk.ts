// Really fills a file system.
import { mkdirSync, rmSync, statfsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/**
 * Leaves `room` of a disk's 'blocks' or 'files' free, and has temporary files go there. Returns a
 * cleanup function.
 */
export function fillDisk(disk, resource, room) {
  const [ballast, temporary] = ['ballast', 'tmp'].map((name) => join(disk, name))
  const { bsize, blocks, files } = statfsSync(disk)
  if (bsize * blocks > 64 * 2 ** 20 || files > 1000) {
    throw new Error(`${disk} is too large to fill; mount one with -o size=1m,nr_inodes=200`)
  }
  for (const dir of [ballast, temporary]) mkdirSync(dir)
  const { bavail, ffree } = statfsSync(disk)
  if (resource === 'blocks')
    writeFileSync(join(ballast, 'a'), Buffer.alloc((bavail - room) * bsize))
  else for (let left = ffree; left > room; left--) writeFileSync(join(ballast, `${left}`), '')

  const { TMPDIR = '' } = process.env
  process.env.TMPDIR = temporary
  return () => {
    process.env.TMPDIR = TMPDIR
    for (const dir of [ballast, temporary]) rmSync(dir, { recursive: true })
  }
}
