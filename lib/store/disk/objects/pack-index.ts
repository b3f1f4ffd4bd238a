import { open } from 'node:fs/promises'
import { toGitError } from '../../../errors.js'
import { idLength, type ObjectFormat } from '../../../object/id.js'
import { PackIndex } from '../../../pack/idx.js'
import { encodePath } from '../../../util/text.js'
import { threadsInConfig } from '../../config/threads.js'
import { isAbsent, readFileIfPresent } from '../../files.js'
import type { DiskContext } from '../context.js'

const FAN_OUT_BYTES = 256 * 4

/** The index of the pack at `path`, less its extension. Null if either file is gone. */
export async function readPackIndex(disk: DiskContext, path: string): Promise<PackIndex | null> {
  const { objectFormat } = disk
  let bytes = await readFileIfPresent(`${path}.idx`)
  if (bytes && isVersion1(bytes, objectFormat)) bytes = await indexAnew(disk, `${path}.pack`)
  return bytes && new PackIndex(bytes, objectFormat, `${path}.idx`)
}

/** It has no signature: a fan-out table, an offset and an id for each object, and two checksums. */
function isVersion1(bytes: Buffer, format: ObjectFormat): boolean {
  if (bytes.length < FAN_OUT_BYTES || bytes.toString('latin1', 0, 4) === '\xfftOc') return false
  const count = bytes.readUInt32BE(FAN_OUT_BYTES - 4)
  return bytes.length === FAN_OUT_BYTES + count * (4 + idLength(format)) + 2 * idLength(format)
}

/** Version 1 lacks the CRCs by which entries are copied, and is too rare for a reader of its own. */
async function indexAnew(disk: DiskContext, path: string): Promise<Buffer | null> {
  const { objectFormat, limits, config } = disk
  const { buildIndex } = await import('../../../pack/indexer/build-index.js')
  const settings = { format: objectFormat, limits, links: false, check: null }
  const options = { path, threads: threadsInConfig(config) }
  try {
    const file = await open(encodePath(path))
    return (await buildIndex(file, settings, options).finally(() => file.close()))?.index ?? null
  } catch (error) {
    if (isAbsent(error)) return null
    throw toGitError(error, 'IO_ERROR')
  }
}
