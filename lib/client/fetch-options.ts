import { GitError } from '../errors.js'
import { INFINITE_DEPTH } from '../limits.js'
import type { Ref } from '../object/ref.js'
import type { Capabilities } from '../protocol/capabilities.js'
import { type FetchRequest, isDeepening } from '../protocol/fetch-request.js'
import { checkId } from '../protocol/packet.js'
import { URI_PROTOCOLS } from '../protocol/packfile-uris.js'
import type { HaveSource } from './have-rounds.js'
import type { ClientSession } from './session.js'
import type { Want, Wanted } from './wants.js'

/** How much history to fetch. */
export interface DepthOptions {
  /** This many commits from each tip. Infinity completes a shallow history. */
  depth?: number
  /** Count `depth` from the present shallow boundary instead. */
  deepenRelative?: boolean
  /** Only commits since this time. A number is seconds since 1970. */
  deepenSince?: Date | number
  /** Only commits that these remote refs do not reach. */
  deepenNot?: readonly string[]
}

/** What to fetch. */
export interface FetchPlan extends DepthOptions {
  /** Ref names, globs and ids, or a function that chooses refs. Absent, the client only lists refs. */
  want?: Want
  /** The client's commits, newest first: `haves(repo)`, or any iterable of ids. Read only as needed. */
  have?: HaveSource
  /** The commits whose parents the client lacks. */
  shallow?: Iterable<string>
  /** Such as `blob:none`. As in git, a server that cannot filter sends everything. */
  filter?: string
  /** Allow deltas against objects that the client has. The caller must then complete the pack. */
  thin?: boolean
  /** Allow deltas that name their base by offset. On by default. */
  ofsDelta?: boolean
  /** Also send the annotated tags that point into the pack. */
  includeTag?: boolean
  /** Ask the server for no progress messages. */
  quiet?: boolean
  /**
   * Let a version 2 server send messages and keep-alives during its whole response. Each of its
   * lines then starts with a band's number, which a stream earlier in the chain will see.
   */
  sidebandAll?: boolean
  /**
   * Let a version 2 server leave objects out of `pack`, and list URLs with these schemes (`http`,
   * `https`) in `packfileUris`. The caller must download them. It implies `sidebandAll`.
   */
  uriProtocols?: readonly string[]
  /** @internal How many haves go in the first round. */
  firstWindow?: number
}

const SCALED_SIZE = /(?<=blob:limit=)([1-9]\d*)([kKmMgG])(?=\+|$)/g

/** Writes a size such as `2k` in bytes, since not every server knows the suffixes. */
function expandSize(_: string, count: string, unit: string): string {
  return String(BigInt(count) * 1024n ** BigInt(' kmg'.indexOf(unit.toLowerCase())))
}

/** Fits a plan to what the server offers, and throws if it lacks something that the plan needs. */
export function buildRequest(
  session: ClientSession,
  plan: FetchPlan,
  wanted: Wanted,
): FetchRequest {
  const { version, objectFormat } = session.server
  const offered = version === 2 ? session.offered.features('fetch') : session.offered
  const byName = version === 2 && offered.has('ref-in-want') ? wanted.named : new Set<Ref>()
  const byId = [...wanted.refs].filter((ref) => !byName.has(ref)).map((ref) => ref.hash)
  const request: FetchRequest = {
    wants: [...new Set([...byId, ...wanted.ids])],
    wantRefs: [...byName].map((ref) => ref.name),
    shallow: [...(plan.shallow ?? [])].map((id) => checkId('the shallow commit', id, objectFormat)),
    ...depthOf(plan),
    filter: offered.has('filter') ? plan.filter?.replace(SCALED_SIZE, expandSize) : undefined,
    uriProtocols: uriProtocolsFor(plan, offered),
    flags: [],
  }
  if (isDeepening(request) || request.shallow.length > 0)
    offered.require('shallow', 'shallow fetches')

  const flags = flagsOf(plan)
  // Git sends packfile URIs only with `sideband-all`.
  const needsBands = Boolean(plan.sidebandAll) || request.uriProtocols !== undefined
  if (version < 2) request.flags = capabilitiesFor(session, request, flags)
  else request.flags = [...flags, ...offered.select([needsBands && 'sideband-all'])]
  return request
}

function flagsOf(plan: FetchPlan): string[] {
  return [
    plan.thin && 'thin-pack',
    plan.ofsDelta !== false && 'ofs-delta',
    plan.includeTag && 'include-tag',
    plan.quiet && 'no-progress',
    plan.deepenRelative && 'deepen-relative',
  ].filter((flag) => typeof flag === 'string')
}

function uriProtocolsFor(plan: FetchPlan, offered: Capabilities): string[] | undefined {
  const protocols = [...(plan.uriProtocols ?? [])]
  if (protocols.some((scheme) => !URI_PROTOCOLS.includes(scheme)))
    throw new GitError('INVALID_ARGUMENT', "uriProtocols may list only 'http' and 'https'")
  return protocols.length > 0 && offered.has('packfile-uris') ? protocols : undefined
}

function depthOf({
  depth = 0,
  deepenSince,
  deepenNot = [],
  deepenRelative,
}: DepthOptions): Pick<FetchRequest, 'depth' | 'deepenSince' | 'deepenNot'> {
  const invalid = (message: string): GitError => new GitError('INVALID_ARGUMENT', message)
  const since =
    typeof deepenSince === 'object' ? Math.floor(Number(deepenSince) / 1000) : deepenSince
  const commits = Math.min(depth, INFINITE_DEPTH)
  if (!Number.isInteger(commits) || commits < 0)
    throw invalid(`depth ${depth} is not a positive whole number`)
  if (since !== undefined && !(Number.isSafeInteger(since) && since > 0))
    throw invalid('deepenSince must be a Date after 1970')
  if (commits && (since !== undefined || deepenNot.length > 0))
    throw invalid('a depth cannot be combined with a date or with refs to exclude')
  if (deepenRelative && !commits) throw invalid('deepenRelative needs a depth')
  return { depth: commits || undefined, deepenSince: since, deepenNot: [...deepenNot] }
}

/** Before version 2, every feature has a capability of its own. */
function capabilitiesFor(session: ClientSession, request: FetchRequest, flags: string[]): string[] {
  const { offered } = session
  const needs = [
    request.deepenSince !== undefined && 'deepen-since',
    request.deepenNot.length > 0 && 'deepen-not',
    flags.includes('deepen-relative') && 'deepen-relative',
  ].filter((name) => typeof name === 'string')
  for (const name of needs) offered.require(name, 'this way of limiting history')

  const chosen = offered.select([
    'multi_ack_detailed',
    // The detailed form wins, but some servers refuse a client that does not name this one.
    'multi_ack',
    session.wire.stateless && offered.has('multi_ack_detailed') && 'no-done',
    offered.has('side-band-64k') ? 'side-band-64k' : 'side-band',
    request.filter !== undefined && 'filter',
    ...needs,
    ...flags,
  ])
  return [...new Set(chosen), ...session.identity]
}
