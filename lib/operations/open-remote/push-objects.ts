// See gitprotocol-pack(5), "Pushing Data To a Server".
import type { ObjectFormat } from '../../object/id.js'
import type { Command, Status } from '../../object/ref.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import { withPushRetry } from '../../transport/http/push-retry.js'
import { acceptedDeltas, awaitReport, endPushOnError, startPush } from '../push-session.js'
import { type NewObjects, reachableAmong } from './new-objects.js'
import type { OpenRemoteOptions } from './options.js'

interface PushRequest {
  commands: readonly Command[]
  atomic?: boolean
  objectFormat: ObjectFormat
  written: NewObjects
}

/** Pushes commands with the new objects that they need. Returns a status for each, in order. */
export function pushObjects(
  url: string | URL,
  options: OpenRemoteOptions,
  { commands, atomic, objectFormat, written }: PushRequest,
): Promise<Status[]> {
  const { signal, limits, onProgress, pushOptions } = options
  return withPushRetry(async (tries) => {
    // One command is atomic anyway, even on a server without the capability.
    const settings = { objectFormat, pushOptions, atomic: atomic && commands.length > 1 }
    const session = await startPush(url, { ...options, tries }, settings)
    const { client } = session
    const { repo } = written
    const tips = commands.flatMap(({ to }) => to?.toLowerCase() ?? [])
    const advertised = new Set(session.refs.map(({ hash }) => hash))
    const isNew = (id: string): boolean => written.has(id) && !advertised.has(id)
    const objects = await endPushOnError(session, () => repo && reachableAmong(repo, tips, isNew))

    for (const command of commands) client.commands.write(command)
    client.commands.end()
    if (repo && objects?.length) {
      const { ofsDelta } = acceptedDeltas(client.server)
      const pack = packObjects(repo, { objects, ofsDelta, signal, limits, onProgress })
      client.once('close', () => pack.destroy())
      pack.pipe(client.pack)
    } else client.pack.end()

    const { statuses, unpackError } = await awaitReport(session)
    const refused = new Map(
      statuses.filter(({ ok }) => !ok).map((item) => [item.name, item.reason]),
    )
    const detail = unpackError === undefined ? '' : ` (${unpackError})`
    return commands.map(({ name }) =>
      refused.has(name)
        ? { name, ok: false, reason: `${refused.get(name) ?? ''}${detail}` }
        : { name, ok: true },
    )
  })
}
