// What a pushing client is told first.
import { dirname, join } from 'node:path'
import { GitError } from '../../errors.js'
import { AdvertisementFormatter } from '../../protocol/advertisement.js'
import { checkId } from '../../protocol/packet.js'
import { withAlternates } from '../../store/disk/objects/alternates.js'
import { openRepository } from '../../store/disk/open.js'
import type { ReceiveSession } from './options.js'

export function receivePackCapabilities({
  options,
  config,
  commonCapabilities,
}: ReceiveSession): string[] {
  const takesOptions =
    options.allowPushOptions ??
    config.getBoolean('receive.advertisePushOptions') ??
    (options.preReceive ?? options.update ?? options.postReceive) !== undefined
  return [
    ...['report-status', 'report-status-v2', 'delete-refs', 'side-band-64k', 'quiet'],
    ...(config.getBoolean('receive.advertiseAtomic') === false ? [] : ['atomic']),
    'ofs-delta',
    ...(takesOptions ? ['push-options'] : []),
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

/** Ids that the repository has under no ref of its own: those given, and its alternates' refs. */
export async function extraHaves(session: ReceiveSession): Promise<string[]> {
  const { repo, refs, config, options, wire } = session
  const ids = new Set(options.haves?.map((id) => checkId('the have', id, repo.objectFormat)))
  const dirs = repo.commonDir
    ? withAlternates([join(repo.commonDir, 'objects')], wire.limits)()
    : []
  const prefixes = config.get('core.alternateRefsPrefixes')?.split(/\s+/).filter(Boolean)
  for (const dir of dirs.slice(1)) {
    const lender = await openRepository(dirname(dir)).catch(ifAbsent)
    try {
      for await (const ref of lender?.refs.list(prefixes) ?? []) {
        if (await refs.passesFilters(ref)) ids.add(ref.hash)
      }
    } finally {
      await lender?.close()
    }
  }
  return [...ids]
}

/** An alternate may be a bare folder of objects. */
function ifAbsent(error: unknown): undefined {
  if (error instanceof GitError && error.code === 'NOT_FOUND') return undefined
  throw error
}
