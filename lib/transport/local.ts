import { homedir } from 'node:os'
import { resolve } from 'node:path'
import type { Link } from '../wire/link.js'
import type { Call } from './connect.js'
import { carryProgram, throughShell } from './program.js'

/** A path or a file:// URL. */
export function carryLocal(link: Link, { url, service, version, options }: Call): Promise<void> {
  const path = resolve(url.path.replace(/^~(?=\/|$)/, homedir()))
  const program = service === 'git-upload-pack' ? options.uploadPack : options.receivePack
  const argv = program ? throughShell(program, [path]) : [service, path]
  return carryProgram(link, { name: program ?? service, argv }, version)
}
