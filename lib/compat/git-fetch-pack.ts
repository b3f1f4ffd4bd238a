/// <reference types="node" preserve="true" />
import { fetchPack } from '../client/fetch-pack.js'
import type { HaveSource } from '../client/have-rounds.js'
import type { Ref } from '../object/ref.js'
import { codec } from '../protocol/codec.js'
import { formatDaemonRequest } from '../protocol/daemon-request.js'
import { isWirePacket, type Packet } from '../protocol/packet.js'
import { parseUrl } from '../transport/url.js'
import { type Duplex, Readable } from '../util/classes.js'
import { adapt } from './adapter.js'
import { fromOldPacket, type OldPacket } from './old-packets.js'

/** A git:// URL, as a string or parsed. */
type HostInfo =
  | string
  | {
      /** The server's name, which is sent in the daemon's request. */
      hostname?: string | null
      /** The repository's path on the server. */
      pathname?: string | null
    }
/** Called for each ref. Call `ready(true)` to fetch it, or `ready(false)` to skip it. */
type OldWant = (ref: Ref, ready: (wanted?: unknown) => void) => void
/** A stream of the local commits, such as one made with `through`. */
type OldHaves = Pick<NodeJS.ReadableStream, 'on' | 'pause' | 'resume'> & {
  /** Called with each commit that the server also has. */
  write?(hash: string): unknown
  /** Called when no more haves are needed. */
  end?(): unknown
}
/** The client duplex, with its sub-streams. */
type OldClient = Duplex & Record<'refs' | 'pack' | 'progress' | 'error', Readable>

const defaultCapabilities = [
  'thin-pack',
  'include-tag',
  'side-band-64k',
  'multi_ack_detailed',
  'ofs-delta',
]

/** Replaces `require('git-fetch-pack')`. Called with no arguments, it returns itself. */
function client(): typeof client
/**
 * Creates a protocol version 0 fetch client, which requests only the given `capabilities`. Failures
 * are `'error'` events, with the codes of `fetchPack`.
 *
 * @returns A duplex to pipe to a transport and back. Its `pack` must be read.
 * @throws `INVALID_URL` if `hostinfo` is a malformed URL.
 *
 * @example
 * const client = gitclient('git://example.com/project.git', (ref, ready) => ready(true))
 * client.pipe(transport(net.connect(9418, 'example.com'))).pipe(client)
 * client.pack.pipe(fs.createWriteStream('project.pack'))
 */
function client(
  hostinfo: HostInfo,
  want?: OldWant | null,
  haves?: OldHaves | null,
  capabilities?: string[] | null,
): OldClient
function client(
  hostinfo?: HostInfo,
  want?: OldWant | null,
  haves?: OldHaves | null,
  capabilities?: string[] | null,
): OldClient | typeof client {
  if (hostinfo === undefined) return client
  const { host, path } =
    typeof hostinfo === 'string'
      ? parseUrl(hostinfo)
      : { host: hostinfo.hostname ?? '', path: hostinfo.pathname ?? '/' }
  const allowed = capabilities ?? defaultCapabilities
  const inner = fetchPack({
    version: 0,
    thin: true,
    includeTag: true,
    quiet: true,
    have: haves ? wrapHaves(haves) : undefined,
    // As in git-fetch-pack, `want` is called for every ref without waiting for earlier answers.
    async plan(refs) {
      const answers = await Promise.all(
        refs.map((ref) => new Promise((ready) => (want ? want(ref, ready) : ready(false)))),
      )
      const chosen = new Set(refs.filter((_, index) => answers[index]))
      return { want: (ref) => chosen.has(ref) }
    },
  })

  const error = new Readable({ read: () => undefined })
  const incoming = codec<OldPacket, Packet>({
    from: 'items',
    to: 'packets',
    write(packet, push) {
      if (packet.type === 'error') error.push(packet.data)
      // The client requests every capability that it supports, so hide those that are not allowed.
      const caps = packet.caps?.filter(
        (name) => allowed.includes(name) || name === 'object-format=sha256',
      )
      const isMultiplexed = inner.server.capabilities.some((name) => name.startsWith('side-band'))
      push(fromOldPacket({ ...packet, caps }, isMultiplexed))
    },
  })
  const outgoing = codec<Packet, Packet>({
    from: 'packets',
    to: 'items',
    write(packet, push) {
      if (packet.type === 'open') push(formatDaemonRequest({ ...packet.data, host, path }))
      else if (isWirePacket(packet)) push(packet)
    },
  })
  const { refs, pack, progress } = inner
  return Object.assign(adapt(incoming, inner, outgoing), { refs, pack, progress, error })
}

/**
 * Wraps a `through` stream of haves. Such a stream flows unless paused, receives common commits
 * through `write`, and stops on `end`.
 */
function wrapHaves(old: OldHaves): HaveSource {
  let hasEnded = false
  const stream = new Readable({
    objectMode: true,
    read: () => void old.resume(),
    destroy(error, callback) {
      if (!hasEnded) old.end?.()
      callback(error)
    },
  })
  old.pause()
  old.on('data', (commit) => stream.push(commit) || old.pause())
  old.on('error', (error: Error) => stream.destroy(error))
  old.on('end', () => {
    stream.push(null)
    hasEnded = true
  })
  const isWritable = (): boolean => !hasEnded && (old as { writable?: boolean }).writable === true
  return Object.assign(stream, { common: (id: string) => isWritable() && old.write?.(id) })
}

export { client as default, client as 'module.exports' }
