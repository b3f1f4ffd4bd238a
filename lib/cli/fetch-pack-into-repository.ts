// `fetch-pack` without `--stdout`. It selects refs and prints results as git does, because other
// programs parse its output. See git-fetch-pack(1).
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { IndexPackResult } from '../index-pack/index-pack.js'
import { isId } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import {
  type DownloadOptions,
  downloadPack,
  type DownloadRequest,
  hasDepthOptions,
} from '../operations/download-pack.js'
import { FetchedObjects } from '../operations/fetched-objects.js'
import { FileWriter } from '../store/disk/file-writer.js'
import type { Config, Repository } from '../store/repository.js'
import { compareText } from '../util/text.js'
import { print, printToStderr } from './output.js'
import type { StatelessRpc } from './stateless-rpc.js'

export interface FetchPackFlags {
  all?: boolean
  verbose?: boolean
  /** How many times `--keep` was given. */
  keep: number
  checkSelfContainedAndConnected?: boolean
}

/** Git's default for `transfer.unpackLimit`. */
const UNPACK_LIMIT = 100

export async function fetchPackIntoRepository(
  repo: Repository,
  url: string,
  names: string[],
  flags: FetchPackFlags,
  options: DownloadOptions,
  rpc?: StatelessRpc,
): Promise<void> {
  const quarantine = await repo.quarantine()
  try {
    const incoming = new FetchedObjects(quarantine, { ...options, updateShallow: false })
    let chosen: Ref[] = []
    let request: DownloadRequest = { repo, want: [] }
    const received = await downloadPack(
      url,
      { ...options, objectFormat: repo.objectFormat },
      async (refs, server) => {
        const allowsAnyId =
          server.version === 2 || server.capabilities.some((name) => name.endsWith('-sha1-in-want'))
        chosen = selectRefs(refs, names, Boolean(flags.all), {
          allowsAnyId,
          isDeepening: hasDepthOptions(options),
        })
        request = await incoming.requestFor(chosen.map((ref) => ref.hash))
        if (flags.verbose) {
          printToStderr(`Server supports ${server.capabilities.join(', ')}`)
          const wanted = new Set(request.want)
          for (const { hash, name } of chosen)
            printToStderr(`${wanted.has(hash) ? 'want' : 'already have'} ${hash} (${name})`)
        }
        return request
      },
      rpc?.exchange,
    )
    await incoming.verify(request, received)
    await quarantine.commit([], incoming.shallowUpdate)

    if (received.pack) await printPackLine(repo, received.pack, flags)
    // With `--stateless-rpc`, git has closed its output by now, so it prints no refs.
    for (const { hash, name } of rpc ? [] : chosen) print(`${hash} ${name}\n`)
    if (chosen.length === 0) process.exitCode = 1
  } finally {
    await quarantine.close()
  }
}

/**
 * Selects the refs to fetch. If one is unavailable, the rest are fetched and the exit status is 1.
 */
function selectRefs(
  refs: Ref[],
  names: string[],
  all: boolean,
  { allowsAnyId, isDeepening }: Record<'allowsAnyId' | 'isDeepening', boolean>,
): Ref[] {
  const advertised = new Map(refs.map((ref) => [ref.name, ref]))
  const tips = new Set(refs.map((ref) => ref.hash))
  // Tags would bring in the history that a depth excludes.
  const chosen = new Map(
    all ? [...advertised].filter(([name]) => !isDeepening || !name.startsWith('refs/tags/')) : [],
  )
  for (const text of names) {
    const { name, hash } = parseRefArgument(text)
    const isAllowedId = name === hash && (allowsAnyId || tips.has(hash))
    const ref = advertised.get(name) ?? (isAllowedId ? { name, hash, commit: null } : undefined)
    if (ref) chosen.set(name, ref)
    else reportUnavailable(name, name === hash)
  }
  if (names.length === 0 && !all) printToStderr('error: name the refs to fetch, or give --all')
  return [...chosen.values()].sort((a, b) => compareText(a.name, b.name))
}

/** An argument is a full ref name, an id, or `<id> <name>`. */
function parseRefArgument(text: string): { name: string; hash?: string } {
  const [first, second] = text.split(' ') as [string, string?]
  if (!isId(first)) return { name: text }
  const hash = first.toLowerCase()
  return { name: second ?? hash, hash }
}

function reportUnavailable(name: string, isObjectId: boolean): void {
  printToStderr(
    isObjectId
      ? `error: Server does not allow request for unadvertised object ${name}`
      : `error: no such remote ref ${name}${name.startsWith('refs/') ? '' : '; give its full name'}`,
  )
  process.exitCode = 1
}

/**
 * Prints the `pack` or `keep` line. Every pack is stored as a pack, but the line is printed only
 * for one that git would not have unpacked. Git also writes a .keep file for it, which its caller
 * removes, unless unpacking is disabled.
 */
async function printPackLine(
  repo: Repository,
  { checksum, objects, links }: IndexPackResult,
  flags: FetchPackFlags,
): Promise<void> {
  const { config, commonDir = '' } = repo
  const limit = unpackLimit(config)
  if (!checksum || !links || (flags.keep === 0 && (limit === 0 || objects < limit))) return
  const lock = join(
    process.env.GIT_OBJECT_DIRECTORY ?? join(commonDir, 'objects'),
    `pack/pack-${checksum}.keep`,
  )
  const shouldLock = (flags.keep > 1 || limit > 0) && !existsSync(lock)
  if (shouldLock) await new FileWriter(config).write(lock, `fetch-pack ${process.pid}\n`, 'tmp_')
  print(`${shouldLock ? 'keep' : 'pack'}\t${checksum}\n`)
  const isSelfContained = [...links.externalObjects(), ...links.missingParents()].length === 0
  if (flags.checkSelfContainedAndConnected && isSelfContained) print('connectivity-ok\n')
}

function unpackLimit(config: Config): number {
  return (
    config.getNumber('fetch.unpackLimit') ??
    config.getNumber('transfer.unpackLimit') ??
    UNPACK_LIMIT
  )
}
