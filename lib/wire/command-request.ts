import { DELIM, FLUSH, type WirePacket } from './packet.js'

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
