// The command list of a push. See gitprotocol-pack(5), "Reference Update Request and Packfile Transfer".
import { checkLimit, type Limits, limitsOf } from '../limits.js'
import { isZeroId, type ObjectFormat, zeroId } from '../object/id.js'
import type { Command } from '../object/ref.js'
import type { TransformOf } from '../util/types.js'
import { Capabilities } from './capabilities.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  checkField,
  checkId,
  FLUSH,
  FRAMING_BYTES,
  lineOrFlush,
  type Message,
  parseId,
  unexpected,
  type WirePacket,
} from './packet.js'

export const COMMAND_LIST = 'the list of commands'

/** What a pusher sends with its commands. */
export interface PushRequest {
  /** Those of the server's capabilities that the pusher uses. */
  capabilities: readonly string[]
  /** Commits whose parents the pusher lacks. */
  shallow: readonly string[]
  /** Text for the server's hooks. */
  pushOptions: readonly string[]
}

/** All that a pusher sends before its pack. */
export interface UpdateRequest extends PushRequest {
  commands: readonly Required<Command>[]
}

export function* formatUpdateRequest(request: UpdateRequest, format: ObjectFormat): Message {
  for (const id of request.shallow) yield `shallow ${id}`
  for (const [index, command] of request.commands.entries()) {
    const text = formatCommand(command, format)
    yield index === 0 ? `${text}\0 ${request.capabilities.join(' ')}` : text
  }
  yield FLUSH
  if (!request.capabilities.includes('push-options')) return
  for (const option of request.pushOptions) yield checkField('a push option', option)
  yield FLUSH
}

export function formatCommand({ name, from, to }: Required<Command>, format: ObjectFormat): string {
  return `${from ?? zeroId(format)} ${to ?? zeroId(format)} ${name}`
}

/** Reads the list of commands with `line`, and then any push options with `option`. */
export class UpdateRequestParser implements UpdateRequest {
  readonly commands: Required<Command>[] = []
  capabilities: readonly string[] = []
  readonly shallow: string[] = []
  readonly pushOptions: string[] = []
  #optionBytes = 0

  constructor(
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {}

  line(text: string): void {
    const { format, limits } = this
    if (text.startsWith('shallow ')) {
      const id = parseId(text.slice('shallow '.length), format)
      checkLimit(limits, 'shallows', this.shallow.push(id), 'shallow commits')
      return
    }
    const match = /^(\w+) (\w+) ([^\0]+)(?:\0(.*))?$/s.exec(text)
    if (!match) throw unexpected(text, 'two ids and a ref name')
    if (this.commands.length === 0) {
      this.capabilities = Capabilities.parse(match.at(4) ?? '').list
      checkLimit(limits, 'options', this.capabilities.length, 'capabilities')
    }
    const command = { name: match[3], from: this.#id(match[1]), to: this.#id(match[2]) }
    checkLimit(limits, 'commands', this.commands.push(command), 'commands in one push')
  }

  option(text: string): void {
    this.#optionBytes += Buffer.byteLength(text)
    checkLimit(this.limits, 'pushOptionBytes', this.#optionBytes, 'bytes of push options')
    if (/[\0\n]/.test(text)) throw unexpected(text, 'a push option without a newline or a NUL')
    checkLimit(this.limits, 'options', this.pushOptions.push(text), 'push options')
  }

  #id(text: string): string | null {
    const id = parseId(text, this.format)
    return isZeroId(id) ? null : id
  }
}

/**
 * Returns a stream that turns packets into commands, up to the pack. There are none if the client has
 * nothing to push. It fails with `PROTOCOL_ERROR` or `LIMIT_EXCEEDED`.
 *
 * @example
 * const updates = await commands.decode({ from: packets }).toArray()
 */
export function decodeCommands(
  options: DecodeOptions & { objectFormat?: ObjectFormat } = {},
): TransformOf<Required<Command>> & {
  /** What the request had besides its commands. It is complete before the first command. */
  readonly request: PushRequest
} {
  const limits = limitsOf(options)
  const parser = new UpdateRequestParser(options.objectFormat ?? 'sha1', limits)
  const { shallow, pushOptions } = parser
  const request: PushRequest = { capabilities: [], shallow, pushOptions }
  let isInOptions = false
  let bytes = 0
  const decoder = messageDecoder<Required<Command>>(
    COMMAND_LIST,
    { ...options, isOptional: true },
    (packet, push) => {
      const text = lineOrFlush(packet, COMMAND_LIST)
      if (text !== null) {
        bytes += text.length + FRAMING_BYTES
        checkLimit(limits, 'requestBytes', bytes, `bytes in ${COMMAND_LIST}`)
        if (isInOptions) parser.option(text)
        else parser.line(text)
      } else if (!isInOptions && parser.capabilities.includes('push-options')) {
        isInOptions = true
      } else {
        request.capabilities = parser.capabilities
        for (const command of parser.commands) push(command)
        push(null)
      }
    },
  )
  return Object.assign(decoder, { request })
}

/**
 * Returns a stream that turns commands into packets. A command with no `from` creates its ref.
 *
 * @example
 * Readable.from(updates).pipe(commands.encode({ capabilities: ['report-status'] }))
 */
export function encodeCommands(
  request: Partial<PushRequest> & { objectFormat?: ObjectFormat } = {},
): TransformOf<WirePacket> {
  const commands: Required<Command>[] = []
  const formatOf = (): ObjectFormat =>
    request.objectFormat ?? new Capabilities(request.capabilities ?? []).objectFormat
  const idOf = (id: string | null): string | null =>
    id === null ? null : checkId('the id', id, formatOf())
  return messageEncoder<Command>({
    item({ name, from = null, to }) {
      commands.push({ name: checkField('a ref name', name), from: idOf(from), to: idOf(to) })
      return []
    },
    end() {
      if (commands.length === 0) return [FLUSH]
      const { capabilities = [], shallow = [], pushOptions = [] } = request
      for (const item of [...capabilities, ...shallow]) checkField('a capability or an id', item)
      const needed = pushOptions.length > 0 ? ['push-options'] : []
      const all = [...new Set([...capabilities, ...needed])]
      return formatUpdateRequest({ commands, capabilities: all, shallow, pushOptions }, formatOf())
    },
  })
}
