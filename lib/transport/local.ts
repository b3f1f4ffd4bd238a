import { destroyWithLink } from '../protocol/connection.js'
import type { Link } from '../protocol/link.js'
import { shellCommand } from '../util/child-process.js'
import { openBundle } from './bundle/find.js'
import type { ConnectRequest } from './options.js'
import { pipePackets } from './pipe-packets.js'
import { localPath } from './url.js'

/**
 * Connects to a path or a file:// URL. A repository is served in this process, unless the options
 * name a program.
 */
export async function connectLocal(link: Link, request: ConnectRequest): Promise<void> {
  const { url, service, version, options } = request
  const path = localPath(url)
  const bundle = openBundle(path)
  if (bundle) {
    destroyWithLink(link, bundle)
    return (await import('./bundle/read.js')).connectBundle(link, bundle, `'${url.path}'`, request)
  }
  const program = service === 'git-upload-pack' ? options.uploadPack : options.receivePack
  if (program) {
    const { connectProgram } = await import('./program.js')
    return connectProgram(link, { name: program, argv: shellCommand(program, [path]) }, request)
  }
  const { serveDirectory } = await import('../server/local.js')
  const { signal, limits } = link.wire
  const { server, done } = await serveDirectory(service, path, {
    version,
    signal,
    limits,
    threads: options.threads,
    isLocal: true,
    upkeep: { signal },
    awaitsUpkeep: true,
  })
  await Promise.all([pipePackets(link, server, { service, version }), done])
}
