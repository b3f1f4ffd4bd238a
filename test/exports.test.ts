// Every export is a promise to users, so adding or dropping one must be a decision.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { projectRoot } from './support/sandbox.js'

const words = (text) => text.trim().split(/\s+/).sort()
const typesOf = (file) => {
  const source = readFileSync(join(projectRoot, file), 'utf8')
  const whole = [...source.matchAll(/export type \{([^}]*)\}/g)].flatMap((match) =>
    match[1].match(/\w+/g),
  )
  return [...whole, ...[...source.matchAll(/\btype (\w+)/g)].map((match) => match[1])].sort()
}

test('git-duplex exports exactly these', async (t) => {
  t.deepEqual(
    Object.keys(await import('../index.js')),
    words(`
    GitError pktLine sideBand advertisement tracer transport connect registerScheme
    negotiator commands haves capabilities commandRequest daemonRequest lsRefs reportStatus
    fetchPack sendPack uploadPack receivePack parsePack indexPack packObjects createBundle compact
    lsRemote clone fetch push mirror renameBranch openRemote openRepository initRepository httpHandler daemon
    setCacheSizes webHandler
  `),
  )
  t.deepEqual(
    typesOf('index.ts'),
    words(`
      Ref Command Status PushStatus Packet Band PackEntry Advertisement Progress RefResult PushResult
      Repository Quarantine FetchPackStream SendPackStream ServerStream ReceivePackStream
      IndexPackStream PackObjectsStream HttpHandler IndexPackResult MirrorResult RenameResult
      Access HttpAccess Upload Push ReceivedPush ReceivedObject Credentials GitErrorCode Limits
      FetchPackOptions SendPackOptions UploadPackOptions ReceivePackOptions
      AdvertisementOptions NegotiatorOptions CommandsOptions CommandRequest DaemonRequest
      AdvertisementStream NegotiatorStream CommandsStream HavesStream
      CompactOptions CompactResult UpkeepOptions
      ReadableOf DuplexOf TransformOf
      RemoteOptions OpenRemoteOptions CloneOptions FetchOptions PushOptions
      CacheSizes WebHandler
  `),
  )
})

test('git-duplex/dfs exports exactly these', async (t) => {
  t.deepEqual(
    Object.keys(await import('../dfs.js')),
    words('openDfsRepository initDfsRepository compact memoryStore s3Store'),
  )
  t.deepEqual(typesOf('dfs.ts'), ['BlobStore', 'CompactResult'])
})

test('git-duplex/content exports exactly these', async (t) => {
  t.deepEqual(
    Object.keys(await import('../entries/content.js')),
    words(`
      resolve readFile streamFile listFiles log changes archive commit
      parseCommit parseTree parseTag formatCommit formatTree formatTag
    `),
  )
  t.deepEqual(
    typesOf('entries/content.ts'),
    words(`
      Change Commit FileChange FileEntry FileMode LogEntry LogRange Person Tag TreeEntry
      ArchiveOptions ChangesOptions CreateCommitOptions ContentOptions ListFilesOptions LogOptions
      ReadFileOptions
    `),
  )
})
