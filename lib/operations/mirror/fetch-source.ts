import type { FetchPlan } from '../../client/fetch-options.js'
import { fetchPack, type FetchPackStream } from '../../client/fetch-pack.js'
import { prefixesFor } from '../../client/wants.js'
import { fsckOptions } from '../../index-pack/fsck-settings.js'
import type { IndexPackOptions } from '../../index-pack/options.js'
import type { Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/advertisement.js'
import { acceptedDeltas, type PushReport } from '../push-session.js'
import type { Refspec } from '../refspec.js'
import { clientOptions } from '../run-client.js'
import type { MirrorOptions, MirrorResult } from './options.js'
import { type Change, compareRefs, headToSendAlone, type RefDifferences } from './ref-map.js'
import type { Side } from './sides.js'

/** The arguments of a mirror, checked and parsed. */
export interface MirrorJob {
  source: Side
  destination: Side
  refspecs: Refspec[]
  options: MirrorOptions
  /** Whether this transfer may be of the default branch alone. */
  allowsHeadOnly?: boolean
  /** Awaited once the changes are known, before their pack is requested. */
  beforePack?: (changes: readonly Change[]) => Promise<void>
}

/** What a mirror compared, and what the destination reported. */
export interface Transfer extends RefDifferences {
  report: PushReport
  /** The temporary refs of batches that the destination refused to delete. */
  undeleted?: MirrorResult[]
}

export interface SourceFetch {
  fetching: FetchPackStream
  /** Filled in once the source has listed its refs, which is before its pack begins. */
  plan: RefDifferences & { fsck: IndexPackOptions }
}

export function sourcePrefixes(refspecs: readonly Refspec[]): string[] {
  return prefixesFor(refspecs.flatMap(({ source, negative }) => (negative ? [] : source)))
}

/** Returns a client, not yet connected, that fetches what the destination lacks. */
export function fetchSource(
  { source, refspecs, options, allowsHeadOnly, beforePack }: MirrorJob,
  destination: { refs: Ref[]; server: Advertisement },
  { allowThin }: { allowThin: boolean },
): SourceFetch {
  const { strict, onWarning, fsckConfig } = options
  const plan: SourceFetch['plan'] = { changes: [], refused: [], fsck: { strict, onWarning } }
  const fetching = fetchPack({
    ...clientOptions(source.options),
    objectFormat: destination.server.objectFormat,
    prefixes: sourcePrefixes(refspecs),
    async plan(refs, server) {
      Object.assign(plan, compareRefs(refspecs, { refs, server }, destination.refs, options.prune))
      if (options.dryRun) return {}
      await beforePack?.(plan.changes)
      const head = allowsHeadOnly && headToSendAlone(plan, destination.refs)
      if (head) Object.assign(plan, { changes: [head], isHeadOnly: true })
      const format = server.objectFormat
      if (fsckConfig)
        plan.fsck = await fsckOptions(fsckConfig, 'fetch', { strict, onWarning, format })
      const request = requestFor(plan.changes, destination.refs, destination.server)
      // The bases of a thin pack would be missing from the check.
      return allowThin && !plan.fsck.strict ? request : { ...request, thin: false }
    },
  })
  return { fetching, plan }
}

function requestFor(changes: Change[], refs: Ref[], destination: Advertisement): FetchPlan {
  const have = new Set([...refs.map((ref) => ref.hash), ...destination.haves])
  return {
    want: changes.flatMap(({ to }) => (to === null || have.has(to) ? [] : to)),
    have,
    // The haves are not sorted by date, so all must be sent before the server can answer `ready`.
    firstWindow: Infinity,
    shallow: destination.shallow,
    ...acceptedDeltas(destination),
  }
}
