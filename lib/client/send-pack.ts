import { checkOptions } from '../util/check-options.js'
import { advertisement, type AdvertisementStream, type ClientOptions } from './advertisement.js'
import { joinLinks } from './client-stream.js'
import { commandKinds, commands, type CommandsOptions, type CommandsStream } from './commands.js'

/** The options of {@link sendPack}: those of its two links. */
export interface SendPackOptions extends ClientOptions, CommandsOptions {}

/** What {@link sendPack} returns: the sub-streams of its two links. `refs` ends before any command is needed. */
export interface SendPackStream
  extends CommandsStream, Pick<AdvertisementStream, 'refs' | 'server'> {}

/**
 * The client end of a push: `advertisement()` piped to `commands()`. Pipe it to a transport and back.
 * Its `'error'` event reports every failure of the exchange. A refused ref is a status, not an error.
 *
 * @example
 * const client = sendPack({ commands: [{ name: 'refs/heads/main', to: id }] })
 * client.pipe(connect('https://example.com/project.git')).pipe(client)
 * packObjects(repo, { want: [id] }).pipe(client.pack)
 * client.status.on('data', console.log)
 */
export function sendPack(options: SendPackOptions = {}): SendPackStream {
  checkOptions(options, commandKinds)
  const { version, objectFormat, limits } = options
  const listing = advertisement({ service: 'git-receive-pack', version, objectFormat, limits })
  const pushing = commands(options)
  const client = joinLinks(listing, pushing)

  const { refs, server } = listing
  const { pack, status, progress } = pushing
  return Object.assign(client, { refs, server, commands: pushing.commands, pack, status, progress })
}
