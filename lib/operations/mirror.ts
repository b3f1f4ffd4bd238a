import type { FetchPlan } from '../client/fetch-options.js'
import { fetchPack } from '../client/fetch-pack.js'
import { sendPack } from '../client/send-pack.js'
import { fsckOptions } from '../index-pack/fsck-settings.js'
import type { IndexPackOptions } from '../index-pack/options.js'
import type { Command, Ref } from '../object/ref.js'
import type { Advertisement } from '../protocol/advertisement.js'
import type { PushStatus } from '../protocol/report-status.js'
import type { Config } from '../store/repository.js'
import { withPushRetry } from '../transport/http/push-retry.js'
import { ignore } from '../util/callbacks.js'
import { checkOptions } from '../util/check-options.js'
import { awaitReport, collectStatuses, type PushReport } from './push-session.js'
import { pruneRefusal } from './ref-result.js'
import { clientOptions, collect, type RemoteOptions, runClient } from './run-client.js'

export interface MirrorOptions extends RemoteOptions {
  /** Also delete the branches and tags that the source lacks. */
  prune?: boolean
  /** Only tell what would change. */
  dryRun?: boolean
  /** Checks each object before any is pushed. The pack then waits in a temporary file. */
  strict?: IndexPackOptions['strict']
  /** Called with each problem that the check only warns of. */
  onWarning?: IndexPackOptions['onWarning']
  /** @internal Where `fetch.fsckObjects` and `fetch.fsck.*` are read, without `strict`. */
  fsckConfig?: Config
  /** Options for the source alone, such as its `auth`. */
  from?: RemoteOptions
  /** Options for the destination alone. */
  to?: RemoteOptions
}

export type MirrorResult = Required<Command> & PushStatus & Pick<PushReport, 'unpackError'>

const prefixes = ['refs/heads/', 'refs/tags/']

/** Makes one remote's branches and tags equal another's, through no disk. Gives each ref that differed. */
export async function mirror(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions = {},
): Promise<MirrorResult[]> {
  checkOptions(options, { from: 'object', to: 'object' })
  return withPushRetry((tries) => mirrorOnce(fromUrl, toUrl, { ...options, tries }))
}

async function mirrorOnce(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions,
): Promise<MirrorResult[]> {
  const { auth, strict, onWarning, fsckConfig } = options
  // Credentials meant for one end would otherwise reach the other with its first request.
  const shared = { ...options, auth: typeof auth === 'object' ? () => auth : auth }
  const [source, destination] = [options.from, options.to].map((own) => ({ ...shared, ...own }))
  const shallow: string[] = []
  const pushing = sendPack({ ...clientOptions(destination), shallow })
  const statuses = collectStatuses(pushing)
  const pushed = runClient(pushing, toUrl, destination)
  const present = await collect<Ref>(pushing.refs)

  let changes: Required<Command>[] = []
  let refused: MirrorResult[] = []
  let fsck: IndexPackOptions = { strict, onWarning }
  const fetching = fetchPack({
    ...clientOptions(source),
    objectFormat: pushing.server.objectFormat,
    prefixes,
    async plan(refs, server) {
      const format = server.objectFormat
      const reason = pruneRefusal(server)
      const all = differences(refs, present, options.prune)
      changes = all.filter(({ to }) => to !== null || !reason)
      refused = all.flatMap((change) =>
        change.to === null && reason ? { ...change, ok: false, reason } : [],
      )
      if (options.dryRun) return {}
      if (fsckConfig) fsck = await fsckOptions(fsckConfig, 'fetch', { strict, onWarning, format })
      const plan = planFor(changes, present, pushing.server)
      // The bases of a thin pack would be missing from the check.
      return fsck.strict ? { ...plan, thin: false } : plan
    },
  })
  const send = (pack: NodeJS.ReadableStream): Promise<void> => {
    for (const id of fetching.shallow) shallow.push(id)
    if (!options.dryRun) for (const change of changes) pushing.commands.write(change)
    pushing.commands.end()
    pack.pipe(pushing.pack)
    return pushed
  }
  async function forward(): Promise<void> {
    if (!fsck.strict) return send(fetching.pack)
    const { withCheckedPack } = await import('./checked-pack.js')
    const { signal, limits, threads } = source
    const sendChecked = (pack: NodeJS.ReadableStream): Promise<void> =>
      send(pack.on('error', (error: Error) => pushing.destroy(error)))
    const format = fetching.server.objectFormat
    await withCheckedPack(fetching.pack, format, { ...fsck, signal, limits, threads }, sendChecked)
  }
  let forwarded: Promise<void> | undefined
  // Only as its pack begins has the source said where its history is cut.
  fetching.pack.once('readable', () => {
    forwarded = forward()
    forwarded.catch((error: unknown) => pushing.destroy(error as Error))
  })
  try {
    const fetched = runClient(fetching, fromUrl, source).catch((error: unknown) => {
      // This ends the statuses, which would otherwise never come.
      pushing.destroy()
      throw error
    })
    const report = await awaitReport(Promise.all([fetched, pushed]), statuses)
    return [...refused, ...resultsOf(changes, report)]
  } finally {
    fetching.destroy()
    pushing.destroy()
    await forwarded?.catch(ignore)
  }
}

function resultsOf(changes: Required<Command>[], report: PushReport): MirrorResult[] {
  const { statuses, ...failure } = report
  const outcomes = new Map(statuses.map((status) => [status.name, status]))
  return changes.map((change) => {
    const status = outcomes.get(change.name) ?? { ok: true }
    return { ...change, ...status, ...(!status.ok && failure) }
  })
}

function differences(source: Ref[], destination: Ref[], prune = false): Required<Command>[] {
  const mirrored = destination.filter(({ name }) =>
    prefixes.some((prefix) => name.startsWith(prefix)),
  )
  const unmatched = new Map(mirrored.map((ref) => [ref.name, ref.hash]))
  const updates: Required<Command>[] = []
  for (const { name, hash } of source) {
    const from = unmatched.get(name) ?? null
    unmatched.delete(name)
    if (from !== hash) updates.push({ name, from, to: hash })
  }
  // Deletions go first, since `a` may have to make way for `a/b`.
  return [
    ...(prune ? [...unmatched].map(([name, from]) => ({ name, from, to: null })) : []),
    ...updates,
  ]
}

function planFor(
  changes: Required<Command>[],
  present: Ref[],
  destination: Advertisement,
): FetchPlan {
  const have = new Set([...present.map((ref) => ref.hash), ...destination.haves])
  return {
    want: changes.flatMap(({ to }) => (to === null || have.has(to) ? [] : to)),
    have,
    // The tips come in no order of age, so the server must hear them all before it may say `ready`.
    firstWindow: Infinity,
    shallow: destination.shallow,
    thin: !destination.capabilities.includes('no-thin'),
    ofsDelta: destination.capabilities.includes('ofs-delta'),
  }
}
