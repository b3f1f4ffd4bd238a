// Reads an fsck policy from the config, or from the argument of `--strict`.
// See git-config(1), `fsck.<msg-id>` and `fsck.skipList`, and git-index-pack(1).
import { readFile } from 'node:fs/promises'
import { resolve } from 'node:path'
import { toGitError } from '../errors.js'
import {
  defaultPolicy,
  type FsckPolicy,
  invalidSetting,
  setSeverity,
} from '../object/fsck/policy.js'
import { isMessageId } from '../object/fsck/problems.js'
import { isId, type ObjectFormat } from '../object/id.js'
import { parseNumber } from '../store/config/config.js'
import { parsePath } from '../store/config/path.js'
import type { Config } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import { decodeTextFile, encodeText } from '../util/text.js'
import { each, TimeSlicer } from '../util/time-slicer.js'
import type { IndexPackOptions } from './options.js'

type FsckOptions = Pick<IndexPackOptions, 'strict' | 'fsckPolicy' | 'onWarning'>

interface Context extends Pick<IndexPackOptions, 'strict' | 'onWarning'> {
  format: ObjectFormat
  /** Where a relative path starts. The default is the working directory. */
  cwd?: string
}

/**
 * Returns the `indexPack` options that `config` specifies. A `strict` option overrides the config.
 */
export async function fsckOptions(
  config: Config,
  section: 'fetch' | 'receive',
  { strict, onWarning, format, cwd = '.' }: Context,
): Promise<FsckOptions> {
  if (strict !== undefined) return { strict, onWarning }
  const isOn =
    config.getBoolean(`${section}.fsckObjects`) ?? config.getBoolean('transfer.fsckObjects')
  if (!isOn) return { strict: false }

  const policy = defaultPolicy(section)
  const prefix = `${section}.fsck.`
  for (const { key, value } of config.entries()) {
    if (!key.startsWith(prefix)) continue
    const id = key.slice(prefix.length)
    if (value === null) throw invalidSetting(policy, `missing value for ${key}; give it one`)
    if (id === 'skiplist') {
      const path = parsePath(value, cwd)
      if (path !== undefined) await readSkipList(policy, resolve(cwd, path), format)
    } else if (isMessageId(id)) applySetting(policy, id, value)
    else await attempt('onWarning', () => onWarning?.(`skipping unknown msg id '${id}' in ${key}`))
  }
  return { strict: true, fsckPolicy: policy, onWarning }
}

/** Reads a list such as `missingEmail=warn,skipList=FILE`. Here an unknown id is an error. */
export async function parseStrictFlag(list: string, format: ObjectFormat): Promise<FsckPolicy> {
  const policy = defaultPolicy('flag')
  for (const setting of list.match(/[^ ,|]+/g) ?? []) {
    const match = /^([^=:]*)[=:](.*)$/s.exec(setting)
    if (!match)
      throw invalidSetting(policy, `'${setting}' should be like zeroPaddedFilemode=ignore`)
    const [, id, value] = match
    if (id.toLowerCase() === 'skiplist') await readSkipList(policy, value, format)
    else applySetting(policy, id, value)
  }
  return policy
}

/** The value is a severity. For `largePathname` a length may follow it, as in `warn:1024`. */
function applySetting(policy: FsckPolicy, id: string, value: string): void {
  const withLength = id.toLowerCase() === 'largepathname' ? /^(\w+):(.*)$/s.exec(value) : null
  if (withLength) policy.maxNameLength = parseNumber('largePathname', withLength[2])
  setSeverity(policy, id, withLength?.[1] ?? value)
}

/** The file has one full id a line, in any order. `#` starts a comment, and blanks are ignored. */
async function readSkipList(policy: FsckPolicy, path: string, format: ObjectFormat): Promise<void> {
  const name = `the fsck skipList '${path}'`
  const bytes = await readFile(encodeText(path)).catch((error: unknown) => {
    throw invalidSetting(policy, toGitError(error, 'IO_ERROR', `cannot read ${name}`).message)
  })
  await each(decodeTextFile(bytes).split('\n').entries(), new TimeSlicer(), ([index, line]) => {
    const id = line.split('#', 1)[0].trim()
    if (isId(id, format)) policy.skipList.add(id.toLowerCase())
    else if (id !== '') {
      const place = `on line ${index + 1} of ${name}`
      const advice = `give one full ${format} id a line`
      throw invalidSetting(policy, `invalid object name '${id.slice(0, 80)}' ${place}; ${advice}`)
    }
  })
}
