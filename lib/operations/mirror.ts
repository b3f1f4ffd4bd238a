import type { FetchPlan } from '../client/fetch-options.js'
import { fetchPack } from '../client/fetch-pack.js'
import { fsckOptions } from '../index-pack/fsck-settings.js'
import type { IndexPackOptions } from '../index-pack/options.js'
import type { Command, Ref } from '../object/ref.js'
import type { Advertisement } from '../protocol/advertisement.js'
import type { PushStatus } from '../protocol/report-status.js'
import type { Config } from '../store/repository.js'
import { withPushRetry } from '../transport/http/push-retry.js'
import { ignore } from '../util/callbacks.js'
import { checkOptions } from '../util/check-options.js'
import {
  acceptedDeltas,
  awaitReport,
  type PushReport,
  startPush,
  throwIfUnpackFailed,
} from './push-session.js'
import { pruneRefusal } from './ref-result.js'
import { clientOptions, type RemoteOptions, runClient } from './run-client.js'

/** The options of {@link mirror}. */
export interface MirrorOptions extends RemoteOptions {
  /** Also deletes the branches and tags that the source lacks. */
  prune?: boolean
  /** Returns what would change, and changes nothing. */
  dryRun?: boolean
  /** Checks each object before any is pushed. The pack is then kept in a temporary file. */
  strict?: IndexPackOptions['strict']
  /** Called with each warning of the `strict` check. */
  onWarning?: IndexPackOptions['onWarning']
  /** @internal Where `fetch.fsckObjects` and `fetch.fsck.*` are read, without `strict`. */
  fsckConfig?: Config
  /** Options for the source alone, such as its `auth`. */
  from?: RemoteOptions
  /** Options for the destination alone. */
  to?: RemoteOptions
}

/** The result of {@link mirror} for one ref: its old and new ids, and its status. */
export type MirrorResult = Required<Command> & PushStatus

/** @internal */
export type MirrorReport = MirrorResult & Pick<PushReport, 'unpackError'>

const prefixes = ['refs/heads/', 'refs/tags/']

/**
 * Makes one remote's branches and tags equal another's, by piping the source's pack to the
 * destination. It needs no local repository.
 *
 * @returns A result for each ref that differed. A rejected ref has `ok: false`, and does not throw.
 * @throws `INVALID_OBJECT` if the `strict` check fails, `REMOTE_ERROR` if the destination cannot
 * store the pack, `OUTCOME_UNKNOWN` if the push was sent but its report was lost, and the errors
 * listed in `RemoteOptions`.
 *
 * @example
 * const from = 'https://example.com/project.git'
 * const results = await mirror(from, 'https://example.com/backup.git', { prune: true })
 * for (const { name, ok, reason } of results) console.log(name, ok ? 'copied' : reason)
 */
export async function mirror(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions = {},
): Promise<MirrorResult[]> {
  checkOptions(options, { from: 'object', to: 'object' })
  const results = await mirrorRefs(fromUrl, toUrl, options)
  throwIfUnpackFailed(results)
  return results
}

/** @internal As `mirror`, but an unpack failure is in the results. */
export function mirrorRefs(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions,
): Promise<MirrorReport[]> {
  return withPushRetry((tries) => mirrorOnce(fromUrl, toUrl, { ...options, tries }))
}

async function mirrorOnce(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions,
): Promise<MirrorReport[]> {
  const { auth, strict, onWarning, fsckConfig } = options
  // Credentials in an object are sent with the first request, so they could reach the wrong remote.
  // A function is called only when a server requires them.
  const shared = { ...options, auth: typeof auth === 'object' ? () => auth : auth }
  const [source, destination] = [options.from, options.to].map((own) => ({ ...shared, ...own }))
  const shallow: string[] = []
  const session = await startPush(toUrl, destination, { shallow })
  const { client: pushing, finished: pushed, refs: destinationRefs } = session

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
      const all = differences(refs, destinationRefs, options.prune)
      changes = all.filter(({ to }) => to !== null || !reason)
      refused = all.flatMap((change) =>
        change.to === null && reason ? { ...change, ok: false, reason } : [],
      )
      if (options.dryRun) return {}
      if (fsckConfig) fsck = await fsckOptions(fsckConfig, 'fetch', { strict, onWarning, format })
      const plan = planFor(changes, destinationRefs, pushing.server)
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
  // The source's shallow commits are known only once its pack begins.
  fetching.pack.once('readable', () => {
    forwarded = forward()
    forwarded.catch((error: unknown) => pushing.destroy(error as Error))
  })
  try {
    const fetched = runClient(fetching, fromUrl, source).catch((error: unknown) => {
      // Otherwise the status stream would never end.
      pushing.destroy()
      throw error
    })
    const report = await awaitReport(session, Promise.all([fetched, pushed]))
    return [...refused, ...resultsOf(changes, report)]
  } finally {
    fetching.destroy()
    pushing.destroy()
    await forwarded?.catch(ignore)
  }
}

function resultsOf(changes: Required<Command>[], report: PushReport): MirrorReport[] {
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
  // Deletions go first, because `a/b` cannot be created while `a` exists.
  return [
    ...(prune ? [...unmatched].map(([name, from]) => ({ name, from, to: null })) : []),
    ...updates,
  ]
}

function planFor(
  changes: Required<Command>[],
  destinationRefs: Ref[],
  destination: Advertisement,
): FetchPlan {
  const have = new Set([...destinationRefs.map((ref) => ref.hash), ...destination.haves])
  return {
    want: changes.flatMap(({ to }) => (to === null || have.has(to) ? [] : to)),
    have,
    // The haves are not sorted by date, so all must be sent before the server can answer `ready`.
    firstWindow: Infinity,
    shallow: destination.shallow,
    ...acceptedDeltas(destination),
  }
}
