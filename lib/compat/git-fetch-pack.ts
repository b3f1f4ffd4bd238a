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

type HostInfo = string | { hostname?: string | null; pathname?: string | null }
type OldWant = (ref: Ref, ready: (wanted?: unknown) => void) => void
type OldHaves = Pick<NodeJS.ReadableStream, 'on' | 'pause' | 'resume'> & {
  write?(hash: string): unknown
  end?(): unknown
}
type OldClient = Duplex & Record<'refs' | 'pack' | 'progress' | 'error', Readable>

const defaultCapabilities = [
  'thin-pack',
  'include-tag',
  'side-band-64k',
  'multi_ack_detailed',
  'ofs-delta',
]

/** In place of `require('git-fetch-pack')`. Called with no arguments, it gives itself. */
function client(): typeof client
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
    have: haves ? adoptHaves(haves) : undefined,
    // As before, every ref is put to `want` without waiting for the previous answer.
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
      // The client asks for all that it can use, so it is shown only what the caller allows.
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

/** A `through` stream flows unless paused, is told of common commits by `write`, and stops on `end`. */
function adoptHaves(old: OldHaves): HaveSource {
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
  old.on('end', () => (hasEnded = stream.push(null) || true))
  const isWritable = (): boolean => !hasEnded && (old as { writable?: boolean }).writable === true
  return Object.assign(stream, { common: (id: string) => isWritable() && old.write?.(id) })
}

export { client as default, client as 'module.exports' }
