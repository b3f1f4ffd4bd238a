import { checkLimit, type Limits } from '../limits.js'
import { isZeroId, type ObjectFormat, zeroId } from '../object/id.js'
import type { Command } from '../object/ref.js'
import { Capabilities } from './capabilities.js'
import type { Message } from './command-request.js'
import { parseId } from './ids.js'
import { checkField, FLUSH, unexpected } from './packet.js'

/** What a pusher sends before its pack. */
export interface UpdateRequest {
  commands: readonly Required<Command>[]
  capabilities: readonly string[]
  shallow: readonly string[]
  pushOptions: readonly string[]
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
    if (/[\0\n]/.test(text)) throw unexpected(text, 'a push option without a newline or a NUL')
    checkLimit(this.limits, 'options', this.pushOptions.push(text), 'push options')
  }

  #id(text: string): string | null {
    const id = parseId(text, this.format)
    return isZeroId(id) ? null : id
  }
}
