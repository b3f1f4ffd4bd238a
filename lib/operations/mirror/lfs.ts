// The LFS part of `mirror`. A pack that is only piped cannot be searched for pointers, so the history
// is first fetched once more, without large blobs, into a temporary repository.
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import { lfsObjectsInPacks } from '../../lfs/objects/find-pointers.js'
import { POINTER_BYTES } from '../../lfs/objects/pointer.js'
import type { Ref } from '../../object/ref.js'
import { offersFilter } from '../../protocol/capabilities.js'
import type { Repository } from '../../store/repository.js'
import { lfsSettingsOf } from '../lfs/options.js'
import { lfsConfigAt, remoteLfsStore, transferLfsObjects } from '../lfs/transfer.js'
import { openRemote } from '../open-remote/open-remote.js'
import { clientOptions } from '../run-client.js'
import { type MirrorJob, sourcePrefixes } from './fetch-source.js'
import { type Change, compareRefs } from './ref-map.js'
import { atSide, type Side, sideError } from './sides.js'
import { downloadInto, listDestination, withTemporaryRepository } from './through-repository.js'

const FILTER = `blob:limit=${POINTER_BYTES}`

/** Copies the objects. Returns a function that copies those of any ref that has moved since. */
export async function mirrorLfsObjects(
  job: MirrorJob,
): Promise<(changes: readonly Change[]) => Promise<void>> {
  const { source, destination, refspecs, options } = job
  const { refs, server } = await listDestination(destination)
  const { newOnly } = lfsSettingsOf(options)
  /** The tips whose history needs no more objects. */
  const done = new Set(newOnly ? refs.map(({ hash }) => hash) : [])
  const shallow = newOnly ? server.shallow : []
  const tipsOf = (changes: readonly Change[]): string[] =>
    changes.flatMap(({ to }) => (to === null || done.has(to) ? [] : to))

  async function copy(given?: string[]): Promise<void> {
    let want = given ?? []
    let head: Ref | undefined
    const download = (repo: Repository, filter?: string): Promise<void> => {
      const client = fetchPack({
        ...clientOptions(source.options),
        objectFormat: repo.objectFormat,
        prefixes: ['HEAD', ...sourcePrefixes(refspecs)],
        plan(listed, advertised) {
          head = listed.find(({ name }) => name === 'HEAD')
          want =
            given ?? tipsOf(compareRefs(refspecs, { refs: listed, server: advertised }, []).changes)
          return {
            want,
            have: done,
            shallow,
            firstWindow: Infinity,
            thin: false,
            filter: offersFilter(advertised) ? filter : undefined,
          }
        },
      })
      return downloadInto(repo, source, { fetching: client, plan: { fsck: {} } })
    }
    await withTemporaryRepository(server.objectFormat, source, async (repo) => {
      const objects = await atSide('source', async () => {
        await download(repo, FILTER).catch((error: unknown) => {
          // A server may offer filters, and refuse this kind.
          if (error instanceof GitError && error.message.includes('filter')) return download(repo)
          throw error
        })
        return lfsObjectsInPacks(repo, source.options)
      })
      const readLfsConfig = (): Promise<string> =>
        sourceLfsConfig(repo, source, [head?.hash, ...want])
      const stores = {
        source: remoteLfsStore(
          { ...source.options.lfsSettings, url: String(source.url), readLfsConfig },
          'download',
          source.options,
        ),
        destination: remoteLfsStore(
          { ...destination.options.lfsSettings, url: String(destination.url), isMirror: true },
          'upload',
          destination.options,
        ),
      }
      const { lfs, onWarning } = options
      const settings = { ...source.options, lfs, onWarning, explain: sideError }
      await transferLfsObjects(objects, stores, settings, source.options.lfsSettings?.config)
    })
    for (const tip of want) done.add(tip)
  }

  await copy()
  return async (changes) => {
    const moved = tipsOf(changes)
    if (moved.length > 0) await copy(moved)
  }
}

/** The temporary repository lacks the file if it is large, or if the destination has it already. */
async function sourceLfsConfig(
  repo: Repository,
  { url, options }: Side,
  tips: (string | undefined)[],
): Promise<string> {
  try {
    return await lfsConfigAt(repo, tips, options)
  } catch (error) {
    if (!(error instanceof GitError) || !['MISSING_OBJECT', 'NOT_FOUND'].includes(error.code))
      throw error
    const remote = await openRemote(url, options)
    return lfsConfigAt(remote, tips, options).finally(() => remote.close())
  }
}
