// `fetch-pack` into a repository: git's choice of refs, and the lines that its callers read.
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
import type { Repository } from '../store/repository.js'
import { compareText } from '../util/text.js'
import { print, printToStderr } from './output.js'
import type { StatelessRpc } from './stateless-rpc.js'

export interface FetchPackFlags {
  all?: boolean
  verbose?: boolean
  /** How many times it was given. */
  keep: number
  checkSelfContainedAndConnected?: boolean
}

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
        const takesAnyId =
          server.version === 2 || server.capabilities.some((name) => name.endsWith('-sha1-in-want'))
        chosen = choose(refs, names, Boolean(flags.all), {
          takesAnyId,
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

    if (received.pack) await announce(repo, received.pack, flags)
    // Git has closed its output by now if that carried the requests.
    for (const { hash, name } of rpc ? [] : chosen) print(`${hash} ${name}\n`)
    if (chosen.length === 0) process.exitCode = 1
  } finally {
    await quarantine.close()
  }
}

/** A name is a full ref name, an id, or `<id> <name>`. One that cannot be had fails the command, after the others. */
function choose(
  refs: Ref[],
  names: string[],
  all: boolean,
  { takesAnyId, isDeepening }: Record<'takesAnyId' | 'isDeepening', boolean>,
): Ref[] {
  const advertised = new Map(refs.map((ref) => [ref.name, ref]))
  const tips = new Set(refs.map((ref) => ref.hash))
  // Tags would drag in the history that a depth leaves out.
  const chosen = new Map(
    all ? [...advertised].filter(([name]) => !isDeepening || !name.startsWith('refs/tags/')) : [],
  )
  for (const text of names) {
    const [first, second] = text.split(' ') as [string, string?]
    const hash = isId(first) ? first.toLowerCase() : undefined
    const name = hash ? (second ?? hash) : text
    const ref =
      advertised.get(name) ??
      (name === hash && (takesAnyId || tips.has(hash)) ? { name, hash, commit: null } : undefined)
    if (ref) chosen.set(name, ref)
    else
      printToStderr(
        name === hash
          ? `error: Server does not allow request for unadvertised object ${name}`
          : `error: no such remote ref ${name}${name.startsWith('refs/') ? '' : '; give its full name'}`,
      )
    if (!ref) process.exitCode = 1
  }
  if (names.length === 0 && !all) printToStderr('error: name the refs to fetch, or give --all')
  return [...chosen.values()].sort((a, b) => compareText(a.name, b.name))
}

/**
 * We store every pack as a pack, but name only those that git would not have unpacked. Git locks
 * those too, for its caller to unlock, unless unpacking is switched off.
 */
async function announce(
  repo: Repository,
  { checksum, objects, links }: IndexPackResult,
  flags: FetchPackFlags,
): Promise<void> {
  const { config, commonDir = '' } = repo
  const limit =
    config.getNumber('fetch.unpackLimit') ??
    config.getNumber('transfer.unpackLimit') ??
    UNPACK_LIMIT
  if (!checksum || !links || (flags.keep === 0 && (limit === 0 || objects < limit))) return
  const lock = join(
    process.env.GIT_OBJECT_DIRECTORY ?? join(commonDir, 'objects'),
    `pack/pack-${checksum}.keep`,
  )
  const locks = (flags.keep > 1 || limit > 0) && !existsSync(lock)
  if (locks) await new FileWriter(config).write(lock, `fetch-pack ${process.pid}\n`, 'tmp_')
  print(`${locks ? 'keep' : 'pack'}\t${checksum}\n`)
  const isClosed = [...links.externalObjects(), ...links.missingParents()].length === 0
  if (flags.checkSelfContainedAndConnected && isClosed) print('connectivity-ok\n')
}
