// A client's request in version 2. See gitprotocol-v2(5), "Command Request".
import { checkLimit, limitsOf } from '../limits.js'
import type { TransformOf } from '../util/types.js'
import { Capabilities } from './capabilities.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  checkField,
  DELIM,
  FLUSH,
  FRAMING_BYTES,
  lineOrFlush,
  type Message,
  unexpected,
  type WirePacket,
} from './packet.js'

/** A request in version 2. */
export interface CommandRequest {
  /** `ls-refs` or `fetch`. */
  command: string
  /** Such as `agent=git/2.39.5` and `server-option=x`. */
  capabilities: readonly string[]
  /** One for each line, such as `ref-prefix refs/heads/` or `want <id>`. */
  args: readonly string[]
}

/** The envelope of every version 2 request. */
export function* formatCommandRequest(
  command: string,
  capabilities: readonly string[],
  args: Iterable<string>,
): Message {
  yield `command=${command}`
  yield* capabilities
  yield DELIM
  yield* args
  yield FLUSH
}

/** The lines of an envelope before its delimiter, in any order. */
export function parseCommandRequest(lines: readonly string[]): {
  command: string
  capabilities: Capabilities
} {
  const commands = new Capabilities(lines).values('command')
  if (commands.length !== 1) throw unexpected(lines.join(' '), 'one command')
  const others = lines.filter((text) => !text.startsWith('command='))
  return { command: commands[0], capabilities: new Capabilities(others) }
}

/**
 * The codec of version 2's requests.
 *
 * @example
 * const [request] = await commandRequest.decode({ from: packets }).toArray()
 */
export const commandRequest = {
  /** Packets to one request. There is none if the client hangs up, or sends only a flush. */
  decode(options: DecodeOptions = {}): TransformOf<CommandRequest> {
    const limits = limitsOf(options)
    const what = 'the request'
    const head: string[] = []
    let args: string[] | undefined
    let bytes = 0
    return messageDecoder<CommandRequest>(
      what,
      { ...options, isOptional: true },
      (packet, push) => {
        if (packet.type === 'pkt-delim' && !args) {
          args = []
          return
        }
        const text = lineOrFlush(packet, what)
        if (text !== null) {
          bytes += text.length + FRAMING_BYTES
          checkLimit(limits, 'requestBytes', bytes, `bytes in ${what}`)
          if (args) args.push(text)
          else checkLimit(limits, 'options', head.push(text), 'capabilities and server options')
          return
        }
        if (head.length > 0 || args) {
          const { command, capabilities } = parseCommandRequest(head)
          push({ command, capabilities: capabilities.list, args: args ?? [] })
        }
        push(null)
      },
    )
  },

  /** Requests to packets. */
  encode(): TransformOf<WirePacket> {
    const check = (text: string): string => checkField('a line of a request', text)
    return messageEncoder<CommandRequest>({
      item: ({ command, capabilities, args }) =>
        formatCommandRequest(check(command), capabilities.map(check), args.map(check)),
    })
  },
}
