/// <reference types="node" preserve="true" />
export { GitError, type GitErrorCode } from './lib/errors.js'
export type { Limits } from './lib/limits.js'
export type { Command, Ref, Status } from './lib/object/ref.js'
export { type CacheSizes, setCacheSizes } from './lib/util/cache-sizes.js'
export type { Progress } from './lib/util/progress.js'
export type { DuplexOf, ReadableOf, TransformOf } from './lib/util/types.js'

export {
  advertisement,
  type AdvertisementOptions,
  type AdvertisementStream,
} from './lib/client/advertisement.js'
export { commands, type CommandsOptions, type CommandsStream } from './lib/client/commands.js'
export {
  negotiator,
  type NegotiatorOptions,
  type NegotiatorStream,
} from './lib/client/negotiator.js'
export { haves, type HavesStream } from './lib/revwalk/haves.js'
export { capabilities } from './lib/protocol/capabilities.js'
export { type CommandRequest, commandRequest } from './lib/protocol/command-request.js'
export { type DaemonRequest, daemonRequest } from './lib/protocol/daemon-request.js'
export { lsRefs } from './lib/protocol/ls-refs.js'
export type { Advertisement, Packet } from './lib/protocol/packet.js'
export { pktLine } from './lib/protocol/pkt-line.js'
export { type PushStatus, reportStatus } from './lib/protocol/report-status.js'
export { type Band, sideBand } from './lib/protocol/side-band.js'
export { tracer } from './lib/protocol/tracer.js'

export { type PackEntry, parsePack } from './lib/pack/read/parse-pack.js'
export {
  indexPack,
  type IndexPackResult,
  type IndexPackStream,
} from './lib/index-pack/index-pack.js'
export type { ReceivedObject } from './lib/index-pack/options.js'
export { packObjects, type PackObjectsStream } from './lib/pack-objects/pack-objects.js'
export { compact, type CompactOptions } from './lib/compact/compact.js'
export type { CompactResult, UpkeepOptions } from './lib/store/maintenance.js'
export { initRepository } from './lib/store/disk/init.js'
export { openRepository } from './lib/operations/partial-clone.js'
export type { Quarantine, Repository } from './lib/store/repository.js'

export { fetchPack, type FetchPackOptions, type FetchPackStream } from './lib/client/fetch-pack.js'
export { sendPack, type SendPackOptions, type SendPackStream } from './lib/client/send-pack.js'

export { daemon } from './lib/server/daemon.js'
export type { HttpAccess } from './lib/server/http/request.js'
export type { Access } from './lib/server/dispatcher-options.js'
export { type HttpHandler, httpHandler } from './lib/server/http/handler.js'
export { type WebHandler, webHandler } from './lib/server/http/web-handler.js'
export type { ServerStream } from './lib/server/options.js'
export { receivePack, type ReceivePackStream } from './lib/server/receive-pack/receive-pack.js'
export type { Push, ReceivedPush, ReceivePackOptions } from './lib/server/receive-pack/options.js'
export { uploadPack } from './lib/server/upload-pack/upload-pack.js'
export type { Upload, UploadPackOptions } from './lib/server/upload-pack/options.js'

export type { Credentials } from './lib/transport/auth/options.js'
export { createBundle } from './lib/transport/bundle/create.js'
export { connect, registerScheme } from './lib/transport/connect.js'
export { transport } from './lib/transport/transport.js'

export { clone, type CloneOptions } from './lib/operations/clone/clone.js'
export type { RemoteOptions } from './lib/operations/run-client.js'
export { fetch, type FetchOptions } from './lib/operations/fetch/fetch.js'
export { lsRemote } from './lib/operations/ls-remote.js'
export { mirror } from './lib/operations/mirror/mirror.js'
export type { MirrorResult } from './lib/operations/mirror/options.js'
export { openRemote } from './lib/operations/open-remote/open-remote.js'
export type { OpenRemoteOptions } from './lib/operations/open-remote/options.js'
export { push, type PushOptions, type PushResult } from './lib/operations/push/push.js'
export type { RefResult } from './lib/operations/ref-result.js'
export { renameBranch, type RenameResult } from './lib/operations/rename-branch.js'
