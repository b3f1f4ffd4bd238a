// A mirror in batches. What the destination lacks is fetched once, into a temporary repository, and
// is pushed from there. So the source needs no filters, and is asked only for the ids of its refs.
import { indexPack, type IndexPackStream } from '../../index-pack/index-pack.js'
import type { ObjectFormat } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/packet.js'
import { initRepository } from '../../store/disk/init.js'
import type { Repository } from '../../store/repository.js'
import { withTemporaryFolder } from '../../store/temporary-files.js'
import { ignore } from '../../util/callbacks.js'
import { pushInBatches } from '../batches/push-in-batches.js'
import { endPush, startPush } from '../push-session.js'
import { runClient } from '../run-client.js'
import { fetchSource, type MirrorJob, type SourceFetch, type Transfer } from './fetch-source.js'
import { commandsFor } from './ref-map.js'
import { atSide, type Side } from './sides.js'

export async function mirrorThroughRepository(
  job: MirrorJob,
  batchBytes: number,
): Promise<Transfer> {
  const { source, destination } = job
  const remote = await listDestination(destination)
  const { objectFormat } = remote.server

  return withTemporaryRepository(objectFormat, source, async (repo) => {
    const { fetching, plan } = fetchSource(job, remote, { allowThin: false })
    await atSide('source', () => downloadInto(repo, source, { fetching, plan }))
    const outcome = await atSide('destination', () =>
      pushInBatches(commandsFor(plan), {
        ...destination,
        repo,
        remote,
        batchBytes,
        request: { objectFormat, shallow: fetching.shallow },
        // The source has left out what the destination has.
        pack: { allowMissing: true },
      }),
    )
    return { ...plan, ...outcome }
  })
}

/** Reads what the destination advertises to a push, and sends no command. */
export function listDestination({
  url,
  options,
}: Side): Promise<{ refs: Ref[]; server: Advertisement }> {
  return atSide('destination', async () => {
    const session = await startPush(url, options, {})
    await endPush(session)
    return { refs: session.refs, server: session.client.server }
  })
}

/** Calls `work` with an empty repository that has a side's limits, and then removes it. */
export function withTemporaryRepository<T>(
  objectFormat: ObjectFormat,
  { options }: Side,
  work: (repo: Repository) => Promise<T>,
): Promise<T> {
  return withTemporaryFolder(async (folder) => {
    const repo = await initRepository(folder, { objectFormat, limits: options.limits })
    return work(repo).finally(() => repo.close())
  })
}

/** Runs a client, and stores its pack. */
export async function downloadInto(
  repo: Repository,
  { url, options }: Side,
  { fetching, plan }: Pick<SourceFetch, 'fetching'> & { plan: Pick<SourceFetch['plan'], 'fsck'> },
): Promise<void> {
  const { signal, limits, threads, onProgress } = options
  let indexer: IndexPackStream | undefined
  // The plan is complete once the pack begins.
  const indexed = new Promise((resolve) => fetching.pack.once('readable', resolve)).then(() => {
    // `promisor` allows links to objects outside the pack, which only the destination has.
    indexer = indexPack(repo, { ...plan.fsck, signal, limits, threads, onProgress, promisor: true })
    return fetching.pack.pipe(indexer).result
  })
  try {
    await Promise.all([runClient(fetching, url, options), indexed])
  } finally {
    fetching.destroy()
    await indexer?.destroy().result.catch(ignore)
  }
}
