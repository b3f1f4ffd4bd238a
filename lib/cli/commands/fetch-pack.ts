import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import type { Command } from 'commander'
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import { compareText } from '../../object/text.js'
import type { IndexPackResult } from '../../repo/index-pack.js'
import { Delivery } from '../../remote/delivery.js'
import { deepens, download, type DownloadOptions, type Order } from '../../remote/download.js'
import { clientOptions, exchange } from '../../remote/exchange.js'
import { resolveRemote } from '../../remote/named-remote.js'
import { FileMaker } from '../../store/disk/file-maker.js'
import type { Repository } from '../../store/repository.js'
import { listLines } from '../arguments.js'
import type { Context } from '../context.js'
import { print, tell } from '../output.js'
import { StatelessRpc } from '../stateless-rpc.js'
import { addTransferFlags, type TransferFlags, transferOptions } from '../transfer-flags.js'

type Switch =
  | 'stdout'
  | 'all'
  | 'stdin'
  | 'statelessRpc'
  | 'thin'
  | 'includeTag'
  | 'deepenRelative'
  | 'checkSelfContainedAndConnected'
type Flags = TransferFlags & Partial<Record<Switch, boolean>> & { keep: number; exec?: string }

const UNPACK_LIMIT = 100

export const example =
  'fetch-pack --stdout --depth 1 https://example.com/project.git main > main.pack'

export function define(command: Command, context: Context): void {
  command
    .description('Receive missing objects from another repository, moving no ref')
    .argument('<repository>')
    .argument('[refs...]', 'full ref names or object ids; with --stdout, short names and globs too')
    .option('--stdout', 'write the pack itself to standard output; this needs no repository')
    .option('--all', 'fetch all refs')
    .option('--stdin', 'read more refs from standard input')
    .option('--stateless-rpc', 'speak over standard input and output, a request at a time')
    .option(
      '-k, --keep',
      'lock the pack against repacking, however small it is',
      (_, count: number) => count + 1,
      0,
    )
    .option('--thin', 'allow deltas against objects that we have')
    .option('--include-tag', 'also fetch the annotated tags that point into the pack')
    .option('--exec <program>', 'the same as --upload-pack')
    .option('--deepen-relative', 'count --depth from the present shallow boundary')
    .option('--check-self-contained-and-connected', "print 'connectivity-ok' if the pack is both")
  addTransferFlags(command).action(async (address: string, given: string[], flags: Flags) => {
    const { thin, includeTag, deepenRelative } = flags
    const remote = resolveRemote(context.config, address)
    const { url } = remote
    const shared = await transferOptions(context, remote, {
      ...flags,
      uploadPack: flags.uploadPack ?? flags.exec,
    })
    const options = { ...shared, thin, includeTag, deepenRelative }
    const rpc = flags.statelessRpc ? new StatelessRpc() : undefined
    const listed = !flags.stdin
      ? []
      : rpc
        ? await rpc.readRefs()
        : listLines(await buffer(process.stdin))
    const names = [...given, ...listed]

    if (flags.stdout) await toStandardOutput(url, names, flags, options)
    else await intoRepository(await context.repository(), url, names, flags, options, rpc)
  })
}

async function toStandardOutput(
  url: string,
  names: string[],
  flags: Flags,
  options: DownloadOptions,
): Promise<void> {
  if (process.stdout.isTTY || flags.statelessRpc) {
    throw new GitError(
      'INVALID_ARGUMENT',
      '--stdout writes a binary pack; send it to a file or a pipe of its own',
    )
  }
  const want = flags.all ? ['*', ...names] : names.length > 0 ? names : ['refs/heads/*']
  const client = fetchPack({ ...options, ...clientOptions(options), want })
  client.pack.pipe(process.stdout)
  await exchange(client, url, options)
}

async function intoRepository(
  repo: Repository,
  url: string,
  names: string[],
  flags: Flags,
  options: DownloadOptions,
  rpc?: StatelessRpc,
): Promise<void> {
  const quarantine = await repo.quarantine()
  try {
    const delivery = new Delivery(quarantine, { ...options, updateShallow: false })
    let chosen: Ref[] = []
    let order: Order = { repo, want: [] }
    const received = await download(
      url,
      { ...options, objectFormat: repo.objectFormat },
      async (refs, server) => {
        const takesAnyId =
          server.version === 2 || server.capabilities.some((name) => name.endsWith('-sha1-in-want'))
        chosen = choose(refs, names, Boolean(flags.all), {
          takesAnyId,
          isDeepening: deepens(options),
        })
        order = await delivery.order(chosen.map((ref) => ref.hash))
        if (flags.verbose) {
          tell(`Server supports ${server.capabilities.join(', ')}`)
          const wanted = new Set(order.want)
          for (const { hash, name } of chosen)
            tell(`${wanted.has(hash) ? 'want' : 'already have'} ${hash} (${name})`)
        }
        return order
      },
      rpc?.exchange,
    )
    await delivery.accept(order, received)
    await quarantine.commit([], delivery.boundary)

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
      tell(
        name === hash
          ? `error: Server does not allow request for unadvertised object ${name}`
          : `error: no such remote ref ${name}`,
      )
    if (!ref) process.exitCode = 1
  }
  if (names.length === 0 && !all) tell('error: name the refs to fetch, or give --all')
  return [...chosen.values()].sort((a, b) => compareText(a.name, b.name))
}

/**
 * We store every pack as a pack, but name only those that git would not have unpacked. Git locks
 * those too, for its caller to unlock, unless unpacking is switched off.
 */
async function announce(
  repo: Repository,
  { checksum, objects, links }: IndexPackResult,
  flags: Flags,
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
  if (locks) await new FileMaker(config).write(lock, `fetch-pack ${process.pid}\n`, 'tmp_')
  print(`${locks ? 'keep' : 'pack'}\t${checksum}\n`)
  const isClosed = [...links.outside(), ...links.missingParents()].length === 0
  if (flags.checkSelfContainedAndConnected && isClosed) print('connectivity-ok\n')
}
