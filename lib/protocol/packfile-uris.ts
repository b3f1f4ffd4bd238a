// Packs that a client downloads from elsewhere. See gitprotocol-v2(5), "fetch", and
// Documentation/technical/packfile-uri.adoc in git's source.
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import { isId, type ObjectFormat } from '../object/id.js'
import type { PacketReader } from './packet-reader.js'

/** A part of a fetch that the server left out of its own pack. */
export interface PackfileUri {
  /** The checksum that the pack must end with. */
  hash: string
  /** Where to download it. It may be signed, so treat it as a secret. */
  uri: string
}

/** The schemes that the protocol allows. */
export const URI_PROTOCOLS: readonly string[] = ['http', 'https']

/** Whether `uri` is a URL with one of these schemes. */
export function hasProtocol(uri: string, protocols: readonly string[]): boolean {
  return URL.canParse(uri) && protocols.includes(new URL(uri).protocol.slice(0, -1))
}

export function formatPackfileUri({ hash, uri }: PackfileUri): string {
  return `${hash} ${uri}`
}

/** Reads the section after its header. Unlike other parsers, it quotes no line in its errors. */
export async function readPackfileUris(
  wire: PacketReader,
  format: ObjectFormat,
  protocols: readonly string[],
): Promise<PackfileUri[]> {
  // Git sends a line for each object that it left out, so a pack may be listed many times.
  const byHash = new Map<string, PackfileUri>()
  await wire.readSection('the packfile URIs', (text) => {
    const space = text.indexOf(' ')
    const [hash, uri] = [text.slice(0, space).toLowerCase(), text.slice(space + 1)]
    if (!isId(hash, format) || !hasProtocol(uri, protocols)) {
      const expected = `a pack's hash and an ${protocols.join(' or ')} URL`
      throw new GitError('PROTOCOL_ERROR', `the server sent a packfile URI that is not ${expected}`)
    }
    if (!byHash.has(hash)) byHash.set(hash, { hash, uri })
    checkLimit(wire.limits, 'packfileUris', byHash.size, 'packfile URIs')
  })
  return [...byHash.values()]
}
