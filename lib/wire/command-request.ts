import { Capabilities } from './capabilities.js'
import { DELIM, FLUSH, unexpected, type WirePacket } from './packet.js'

/** A message as lines of text and markers, which `Conversation.send` turns into packets. */
export type Message = Iterable<string | WirePacket>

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
