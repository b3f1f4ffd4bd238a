// The cache of packs that were sent. Only the making of a pack is shared: each request has passed
// its own authorization, checks of wants and haves, and `preUpload` hook before it gets here.
import { LRUCache } from 'lru-cache'
import type { PackStatistics } from '../../../pack-objects/options.js'
import { makePack, type PackReceiver, type PackRequest, sendChunks } from '../make-pack.js'
import type { UploadSession } from '../options.js'
import { hasObjects, keyOf } from './key.js'
import {
  type CachedPack,
  deleteCachedPack,
  findCachedPack,
  maxCachedPackBytes,
} from './pack-copy.js'
import { type Outcome, SharedPack } from './shared-pack.js'

const beingMade = new Map<string, SharedPack>()
/** The keys of packs that did not fit. Their requests neither wait for each other nor evict. */
const tooLarge = new LRUCache<string, true>({ max: 1000, ttl: 60_000 })

export interface SentPack extends PackStatistics {
  cached: boolean
}

/** Sends a pack that is made for this request alone. */
export async function sendNewPack(
  session: UploadSession,
  request: PackRequest,
  receiver: PackReceiver,
): Promise<SentPack> {
  return { ...(await sendChunks(makePack(session, request, receiver), receiver)), cached: false }
}

/** Sends the pack of an identical request, earlier or still running, or else makes and caches one. */
export async function sendCachedPack(
  session: UploadSession,
  request: PackRequest,
  receiver: PackReceiver,
): Promise<SentPack> {
  if (maxCachedPackBytes() === 0) return sendNewPack(session, request, receiver)
  const { key, tags } = await keyOf(session, request)
  const found = findCachedPack(key)
  const sent = found && (await sendCopy(session, key, found, receiver))
  if (sent) return sent

  const running = beingMade.get(key)
  if (!running && !tooLarge.has(key)) {
    const statistics = await startSharing(key).makeAndSend(session, request, tags, receiver)
    return { ...statistics, cached: false }
  }
  const shared = running && (await sendShared(session, key, running, receiver))
  return shared ?? sendNewPack(session, request, receiver)
}

function startSharing(key: string): SharedPack {
  const pack = new SharedPack((outcome: Outcome) => {
    beingMade.delete(key)
    if (outcome === 'too large') tooLarge.set(key, true)
    else if (outcome !== 'failed') outcome.copy.pool.set(key, outcome, outcome.copy.retain())
  })
  beingMade.set(key, pack)
  return pack
}

/** Returns undefined, having sent nothing, if the pack could not be shared. */
async function sendShared(
  session: UploadSession,
  key: string,
  running: SharedPack,
  receiver: PackReceiver,
): Promise<SentPack | undefined> {
  const release = running.copy.retain()
  try {
    const outcome = await running.join(receiver)
    return typeof outcome === 'string' ? undefined : await sendCopy(session, key, outcome, receiver)
  } finally {
    release()
  }
}

/** Returns undefined, having sent nothing, if the repository may lack some of the pack's objects. */
async function sendCopy(
  session: UploadSession,
  key: string,
  pack: CachedPack,
  { send }: PackReceiver,
): Promise<SentPack | undefined> {
  const { copy, statistics, locations } = pack
  const release = copy.retain()
  try {
    if (!(await hasObjects(session, locations))) {
      if (findCachedPack(key) === pack) deleteCachedPack(key)
      return undefined
    }
    for (let offset = 0; offset < copy.length;) {
      const data = await copy.read(offset)
      offset += data.length
      await send(data)
    }
    return { ...statistics, cached: true }
  } finally {
    release()
  }
}
