import { resolve } from 'node:path'
import { homeFolder } from '../util/account.js'
import { throughShell } from '../util/child-process.js'
import { own } from '../protocol/connection.js'
import type { Link } from '../protocol/link.js'
import { openBundle } from './bundle/find.js'
import type { Call } from './connect.js'
import { carryPackets } from './pipe-packets.js'

/** A path or a file:// URL: a bundle, or a repository that we serve unless a program is named to. */
export async function carryLocal(link: Link, call: Call): Promise<void> {
  const { url, service, version, options } = call
  const path = resolve(url.path.replace(/^~(?=\/|$)/, () => homeFolder() ?? '~'))
  const bundle = openBundle(path)
  if (bundle) {
    own(link, bundle)
    return (await import('./bundle/read.js')).carryBundle(link, bundle, `'${url.path}'`, call)
  }
  const program = service === 'git-upload-pack' ? options.uploadPack : options.receivePack
  if (program) {
    const { carryProgram } = await import('./program.js')
    return carryProgram(link, { name: program, argv: throughShell(program, [path]) }, version)
  }
  const { serveDirectory } = await import('../server/local.js')
  const { signal, limits } = link.wire
  const { server, done } = await serveDirectory(service, path, {
    version,
    signal,
    limits,
    threads: options.threads,
    isLocal: true,
  })
  await Promise.all([carryPackets(link, server, { service, version }), done])
}
