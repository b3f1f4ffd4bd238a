export { GitError, type GitErrorCode } from './lib/errors.js'
export type { Limits } from './lib/limits.js'
export type { ObjectFormat } from './lib/object/id.js'
export type { Command, Ref, Status } from './lib/object/ref.js'
export type { Progress } from './lib/stream/progress.js'

export { advertisement, type Advertisement } from './lib/wire/advertisement.js'
export type { Packet } from './lib/wire/packet.js'
export { pktLine } from './lib/wire/pkt-line.js'
export type { PushStatus } from './lib/wire/report-status.js'
export { type Band, sideBand } from './lib/wire/side-band.js'

export type { FetchPackOptions } from './lib/client/fetch-options.js'
export { fetchPack, type FetchPackStream } from './lib/client/fetch-pack.js'
export { sendPack, type SendPackOptions, type SendPackStream } from './lib/client/send-pack.js'

export { connect, type ConnectOptions, registerScheme } from './lib/transport/connect.js'
export { tracer } from './lib/wire/tracer.js'
export { transport, type TransportOptions } from './lib/transport/transport.js'

export type { RemoteOptions } from './lib/remote/exchange.js'
export { lsRemote, type LsRemoteOptions } from './lib/remote/ls-remote.js'
export { mirror, type MirrorOptions, type MirrorResult } from './lib/remote/mirror.js'
export { renameBranch, type RenameResult } from './lib/remote/rename-branch.js'
