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

/** Where the bytecode for a command line is kept. Undefined if none is to be. */
export function bytecodeFile(args: readonly string[]): string | undefined {
  const { NODE_DISABLE_COMPILE_CACHE, XDG_CACHE_HOME, HOME = '' } = process.env
  const folder = XDG_CACHE_HOME || join(HOME, '.cache')
  const command = args.find((_, at) => ![args[at], args[at - 1]].some(isSetting))
  if (NODE_DISABLE_COMPILE_CACHE || !isAbsolute(folder) || args.includes('--help')) return undefined
  return command && /^[a-z][a-z-]*$/.test(command) ? join(folder, 'git-duplex', command) : undefined
}

const isSetting = (word: string): boolean => word === '-C' || word === '-c'

/** V8 runs what it is given unchecked, so the file must be whole, and nobody else's to write. */
export function readBytecode(file: string, stamp: string): Buffer | undefined {
  let fd: number | undefined
  try {
    fd = openSync(file, 'r')
    const { uid, mode } = fstatSync(fd)
    if (uid !== process.geteuid?.() || mode & 0o022) return undefined
    const content = readFileSync(fd)
    const bytecode = content.subarray(content.indexOf('\n') + 1)
    const heading = content.toString('latin1', 0, content.length - bytecode.length)
    return heading === headingOf(bytecode, stamp) ? bytecode : undefined
  } catch {
    return undefined
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}

export function writeBytecode(file: string, stamp: string, produce: () => Buffer): void {
  const draft = `${file}.${process.pid}`
  try {
    // Under sudo, HOME may be another user's, who could not remove what we left there.
    if (ownerOf(dirname(file)) !== process.geteuid?.()) return
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 })
    const bytecode = produce()
    const content = Buffer.concat([Buffer.from(headingOf(bytecode, stamp)), bytecode])
    try {
      writeFileSync(draft, content, { flag: 'wx', mode: 0o600 })
      renameSync(draft, file)
    } finally {
      rmSync(draft, { force: true })
    }
  } catch {
    // The next run compiles again.
  }
}

/** Of a path, or else of the nearest folder above it that exists. */
function ownerOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.uid ?? ownerOf(dirname(path))
}

function headingOf(bytecode: Buffer, stamp: string): string {
  return `${stamp} ${crc32(bytecode)}\n`
}
