// Lists refs for a fetch. See gitprotocol-pack(5), "Reference Discovery", and gitprotocol-v2(5),
// "ls-refs".
import { IdTable } from '../../object/id-table.js'
import { zeroId } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import { AdvertisementFormatter } from '../../protocol/advertisement.js'
import { formatListedRef, type LsRefsRequest, type UnbornRef } from '../../protocol/ls-refs.js'
import { FLUSH } from '../../protocol/packet.js'
import { capabilitiesV0 } from './capabilities.js'
import type { UploadSession } from './options.js'

/**
 * Sends the advertisement of versions 0 and 1. Returns the advertised ids, or an empty table if the
 * server is stateless, because no wants follow in the same request.
 */
export async function advertiseRefs(session: UploadSession): Promise<IdTable> {
  const { repo, refs, version, options } = session
  const advertised = new IdTable(repo.objectFormat)
  const formatter = new AdvertisementFormatter({
    version,
    capabilities: capabilitiesV0(session),
    objectFormat: repo.objectFormat,
    shallow: await session.shallowCommits(),
  })
  const formatRef = (ref: Ref): string[] => {
    if (!options.stateless) advertised.addHex(ref.hash)
    if (!options.stateless && ref.commit) advertised.addHex(ref.commit)
    return formatter.ref(ref)
  }
  const head = await refs.get('HEAD')
  if (head) await session.send(formatRef(head))
  // As in git, only HEAD is advertised with its symref target.
  await session.sendRefs(refs.list(), (ref) =>
    formatRef(ref.target ? { ...ref, target: undefined } : ref),
  )
  await session.send(formatter.end())
  return advertised
}

/** Version 2's `ls-refs`. */
export async function serveLsRefs(session: UploadSession, request: LsRefsRequest): Promise<void> {
  const { refs } = session
  const prefixes = request.prefixes.length > 0 ? request.prefixes : undefined
  if (prefixes?.some((prefix) => 'HEAD'.startsWith(prefix)) ?? true) {
    const head = (await refs.get('HEAD')) ?? (await unbornHead(session, request))
    if (head) await session.send([formatListedRef(head, request)])
  }
  await session.sendRefs(refs.list(prefixes), (ref) => [formatListedRef(ref, request)])
  await session.send([FLUSH])
}

async function unbornHead(
  { repo, refs, config }: UploadSession,
  { unborn, symrefs }: LsRefsRequest,
): Promise<UnbornRef | null> {
  if (!unborn || !symrefs || config.get('lsrefs.unborn') === 'ignore') return null
  const target = await repo.refs.target('HEAD')
  if (!target || (await repo.refs.get(target))) return null
  const isVisible = await refs.passesFilters({
    name: 'HEAD',
    hash: zeroId(repo.objectFormat),
    commit: null,
    target,
  })
  return isVisible ? { name: 'HEAD', hash: null, target } : null
}
