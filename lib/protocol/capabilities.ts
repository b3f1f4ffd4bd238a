// See gitprotocol-capabilities(5), and gitprotocol-v2(5), "Capability Advertisement".
import { GitError } from '../errors.js'
import { checkLimit, limitsOf } from '../limits.js'
import { type ObjectFormat, parseObjectFormat } from '../object/id.js'
import type { TransformOf } from '../util/types.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  type Advertisement,
  checkField,
  FLUSH,
  lineOrFlush,
  type Message,
  unexpected,
  type WirePacket,
} from './packet.js'

const VERSION_2 = 'version 2'

/** What a peer offers or requests: `name` and `name=value` items. */
export class Capabilities {
  constructor(readonly list: readonly string[]) {}

  /** The space-separated list of protocol versions 0 and 1. */
  static parse(text: string): Capabilities {
    return new Capabilities(text.split(' ').filter(Boolean))
  }

  has(name: string): boolean {
    return this.list.includes(name) || this.values(name).length > 0
  }

  values(name: string): string[] {
    const prefix = `${name}=`
    return this.list
      .filter((item) => item.startsWith(prefix))
      .map((item) => item.slice(prefix.length))
  }

  /** The features of a version 2 command, as in `fetch=shallow filter`. */
  features(command: string): Capabilities {
    return Capabilities.parse(this.values(command).join(' '))
  }

  /** Those of `names` that are offered. */
  select(names: readonly (string | false | undefined)[]): string[] {
    return names.filter(
      (name): name is string => typeof name === 'string' && this.has(name.split('=')[0]),
    )
  }

  /** Throws unless the server offers `name`, which the caller needs for `purpose`. */
  require(name: string, purpose: string): void {
    if (this.has(name)) return
    throw new GitError(
      'UNSUPPORTED',
      `the server does not support ${purpose} (it lacks the '${name}' capability); do without, or turn it on at the server`,
    )
  }

  get objectFormat(): ObjectFormat {
    return parseObjectFormat(this.values('object-format').at(0) ?? 'sha1')
  }
}

/** Whether a server takes a filter in a fetch. */
export function offersFilter(server: Advertisement): boolean {
  const all = new Capabilities(server.capabilities)
  return (server.version === 2 ? all.features('fetch') : all).has('filter')
}

/** A version 2 server's first message. */
export function formatCapabilities(list: Iterable<string>): Message {
  return [VERSION_2, ...[...list].map((item) => checkField('a capability', item)), FLUSH]
}

/**
 * The codec of version 2's capability advertisement. Its items are strings such as `fetch=shallow`.
 *
 * @example
 * const offered = await capabilities.decode({ from: packets }).toArray()
 */
export const capabilities = {
  /** Packets to capabilities, up to the flush. An older version is a `PROTOCOL_ERROR`. */
  decode(options: DecodeOptions = {}): TransformOf<string> {
    const limits = limitsOf(options)
    const what = 'the capabilities'
    let lines = 0
    return messageDecoder<string>(what, options, (packet, push) => {
      const text = lineOrFlush(packet, what)
      if (lines === 0 && text !== VERSION_2) throw unexpected(packet, `'${VERSION_2}'`)
      if (text !== null) checkLimit(limits, 'options', lines, 'capabilities')
      if (lines++ > 0) push(text)
    })
  },

  /** Capabilities to packets. */
  encode(): TransformOf<WirePacket> {
    const list: string[] = []
    return messageEncoder<string>({
      item(capability) {
        list.push(capability)
        return []
      },
      end: () => formatCapabilities(list),
    })
  },
}
