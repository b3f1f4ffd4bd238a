import { homedir } from 'node:os'
import { resolve } from 'node:path'
import { serveDirectory } from '../server/local.js'
import type { Link } from '../wire/link.js'
import type { Call } from './connect.js'
import { carryPackets } from './relay.js'

/** A path or a file:// URL: served in this process, unless a program is named to do it. */
export async function carryLocal(
  link: Link,
  { url, service, version, options }: Call,
): Promise<void> {
  const path = resolve(url.path.replace(/^~(?=\/|$)/, homedir()))
  const program = service === 'git-upload-pack' ? options.uploadPack : options.receivePack
  if (program) {
    const { carryProgram, throughShell } = await import('./program.js')
    return carryProgram(link, { name: program, argv: throughShell(program, [path]) }, version)
  }
  const { signal, limits } = link.wire
  const { server, done } = await serveDirectory(service, path, {
    version,
    signal,
    limits,
    isLocal: true,
  })
  await Promise.all([carryPackets(link, server, { service, version }), done])
}
