// The capabilities and refs that receive-pack advertises. See gitprotocol-pack(5), "Reference
// Discovery", and gitprotocol-capabilities(5).
// To add one, see "How to add a capability" in docs/architecture.md.
import { dirname, join } from 'node:path'
import { GitError } from '../../errors.js'
import { AdvertisementFormatter } from '../../protocol/advertisement.js'
import { checkId } from '../../protocol/packet.js'
import type { ReceiveSession } from './options.js'

/** A request that uses one of these is refused unless it was advertised. */
export const optionalCapabilities = ['atomic', 'push-options']

export function receivePackCapabilities(session: ReceiveSession): string[] {
  const { options, config, commonCapabilities } = session
  const allowsPushOptions =
    options.allowPushOptions ??
    config.getBoolean('receive.advertisePushOptions') ??
    (options.preReceive ?? options.update ?? options.postReceive) !== undefined
  return [
    ...['report-status', 'report-status-v2', 'delete-refs', 'side-band-64k', 'quiet'],
    ...(config.getBoolean('receive.advertiseAtomic') === false ? [] : ['atomic']),
    'ofs-delta',
    ...(allowsPushOptions ? ['push-options'] : []),
    ...commonCapabilities,
  ]
}

export async function advertiseForPush(session: ReceiveSession): Promise<void> {
  const { repo, refs, version } = session
  const haves = new Set(await extraHaves(session))
  const formatter = new AdvertisementFormatter({
    version,
    capabilities: receivePackCapabilities(session),
    objectFormat: repo.objectFormat,
    shallow: await session.shallowCommits(),
  })
  await session.sendRefs(refs.list(), ({ name, hash }) => {
    haves.delete(hash)
    return formatter.ref({ name, hash, commit: null })
  })
  await session.send(
    [...haves].flatMap((hash) => formatter.ref({ name: '.have', hash, commit: null })),
  )
  await session.send(formatter.end())
}

/** Returns the ids for `.have` lines: the `haves` option, and the refs of the alternates. */
export async function extraHaves(session: ReceiveSession): Promise<string[]> {
  const { repo, refs, config, options, wire } = session
  const ids = new Set(options.haves?.map((id) => checkId('the have', id, repo.objectFormat)))
  if (!repo.commonDir) return [...ids]
  const { withAlternates } = await import('../../store/disk/objects/alternates.js')
  const { openRepository } = await import('../../store/disk/open.js')
  const dirs = withAlternates([join(repo.commonDir, 'objects')], wire.limits)()
  const prefixes = config.get('core.alternateRefsPrefixes')?.split(/\s+/).filter(Boolean)
  for (const dir of dirs.slice(1)) {
    const alternate = await openRepository(dirname(dir)).catch(ignoreNotFound)
    try {
      for await (const ref of alternate?.refs.list(prefixes) ?? []) {
        if (await refs.passesFilters(ref)) ids.add(ref.hash)
      }
    } finally {
      await alternate?.close()
    }
  }
  return [...ids]
}

/** An alternate may be a directory of objects with no repository around it. */
function ignoreNotFound(error: unknown): undefined {
  if (error instanceof GitError && error.code === 'NOT_FOUND') return undefined
  throw error
}
