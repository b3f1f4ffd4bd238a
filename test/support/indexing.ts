import { readFileSync } from 'node:fs'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { indexPack } from '../../lib/index-pack/index-pack.js'
import { openRepository } from '../../lib/store/disk/open.js'
import { emptyRepository } from './git.js'
import { chunked, packFiles } from './packs.js'

/**
 * Pipes a pack into a repository, by default a new one. Returns the result, `dir`, and the .idx.
 */
export async function storePack(
  pack,
  { format, dir = emptyRepository({ format }), chunk = 65_536, ...options } = {},
) {
  const repo = await openRepository(dir)
  try {
    const indexer = indexPack(repo, options)
    await pipeline(Readable.from(chunked(pack, chunk)), indexer).catch(() => indexer.result)
    const result = await indexer.result
    const [path] = packFiles(dir, `${result.checksum}.idx`)
    return { ...result, dir, index: path && readFileSync(path) }
  } finally {
    await repo.close()
  }
}
