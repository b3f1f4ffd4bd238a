// One file of V8's bytecode for each command. It only saves time, so no failure here is reported.
import {
  closeSync,
  fstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { dirname, isAbsolute, join } from 'node:path'
import { crc32 } from 'node:zlib'

/** Returns the cache file for a command line, or undefined if it must not be cached. */
export function bytecodeFile(args: readonly string[]): string | undefined {
  const { NODE_DISABLE_COMPILE_CACHE, XDG_CACHE_HOME, HOME = '' } = process.env
  const folder = XDG_CACHE_HOME || join(HOME, '.cache')
  const command = args.find((_, at) => ![args[at], args[at - 1]].some(isGlobalFlag))
  if (NODE_DISABLE_COMPILE_CACHE || !isAbsolute(folder) || args.includes('--help')) return undefined
  return command && /^[a-z][a-z-]*$/.test(command) ? join(folder, 'git-duplex', command) : undefined
}

const isGlobalFlag = (word: string): boolean => word === '-C' || word === '-c'

/**
 * V8 does not verify bytecode, so the file must match its checksum and be writable only by this
 * user.
 */
export function readBytecode(file: string, stamp: string): Buffer | undefined {
  let fd: number | undefined
  try {
    fd = openSync(file, 'r')
    const { uid, mode } = fstatSync(fd)
    if (uid !== process.geteuid?.() || mode & 0o022) return undefined
    const content = readFileSync(fd)
    const bytecode = content.subarray(content.indexOf('\n') + 1)
    const header = content.toString('latin1', 0, content.length - bytecode.length)
    return header === headerOf(bytecode, stamp) ? bytecode : undefined
  } catch {
    return undefined
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}

export function writeBytecode(file: string, stamp: string, produce: () => Buffer): void {
  const temporary = `${file}.${process.pid}`
  try {
    // Under sudo, HOME may belong to another user, who could not remove a file written by root.
    if (ownerOf(dirname(file)) !== process.geteuid?.()) return
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 })
    const bytecode = produce()
    const content = Buffer.concat([Buffer.from(headerOf(bytecode, stamp)), bytecode])
    try {
      writeFileSync(temporary, content, { flag: 'wx', mode: 0o600 })
      renameSync(temporary, file)
    } finally {
      rmSync(temporary, { force: true })
    }
  } catch {
    // The next run compiles again.
  }
}

/** Returns the owner of a path, or else of its nearest existing parent. */
function ownerOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.uid ?? ownerOf(dirname(path))
}

function headerOf(bytecode: Buffer, stamp: string): string {
  return `${stamp} ${crc32(bytecode)}\n`
}
