// Runs packObjects, and lists the result with git.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { git, gitBytes } from './git.js'
import { linesOf } from './history.js'
import { scratch } from './sandbox.js'

export async function packToBuffer(repo, options) {
  const stream = packObjects(repo, options)
  const pack = Buffer.concat(await stream.toArray())
  return { pack, ...stream.statistics }
}

/** The entries of a pack that is not thin, as `git verify-pack` lists them. */
export function entriesOf(pack, format = 'sha1') {
  const path = join(scratch(), 'the.pack')
  writeFileSync(path, pack)
  git(scratch(), 'index-pack', `--object-format=${format}`, path)
  const listing = gitBytes(scratch(), ['verify-pack', `--object-format=${format}`, '-v', path])
  return linesOf(listing)
    .map((line) => line.split(/ +/))
    .filter(([id]) => /^[0-9a-f]{40,64}$/.test(id))
    .map(([id, type, , , offset, depth = 0]) => ({ id, type, offset: +offset, depth: +depth }))
}

export const idsIn = (pack, format?) =>
  entriesOf(pack, format)
    .map(({ id }) => id)
    .sort()

/** The type codes of a pack's entries: 6 is an offset delta and 7 a ref delta. */
export const typeCodesIn = (pack) =>
  new Set(entriesOf(pack).map(({ offset }) => (pack[offset] >> 4) & 7))
