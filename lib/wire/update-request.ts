import { type ObjectFormat, zeroId } from '../object/id.js'
import type { Command } from '../object/ref.js'
import type { Message } from './command-request.js'
import { checkField, FLUSH } from './packet.js'

/** What a pusher sends before its pack. */
export interface UpdateRequest {
  commands: readonly Required<Command>[]
  capabilities: readonly string[]
  shallow: readonly string[]
  pushOptions: readonly string[]
}

export function* formatUpdateRequest(request: UpdateRequest, format: ObjectFormat): Message {
  const zero = zeroId(format)
  for (const id of request.shallow) yield `shallow ${id}`
  for (const [index, { name, from, to }] of request.commands.entries()) {
    const command = `${from ?? zero} ${to ?? zero} ${name}`
    yield index === 0 ? `${command}\0 ${request.capabilities.join(' ')}` : command
  }
  yield FLUSH
  if (!request.capabilities.includes('push-options')) return
  for (const option of request.pushOptions) yield checkField('a push option', option)
  yield FLUSH
}
