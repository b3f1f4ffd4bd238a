import { once } from 'node:events'
import type { Readable } from 'node:stream'
import { printable } from '../errors.js'
import { encodeText } from '../util/text.js'

/** Writes to standard output, byte for byte. On a terminal, control characters are escaped. */
export function print(text: string): boolean {
  return process.stdout.write(encodeText(process.stdout.isTTY ? printable(text) : text))
}

/** Copies a stream to standard output, which stays open. main.ts handles a closed pipe. */
export async function pipeToStdout(bytes: Readable): Promise<void> {
  bytes.pipe(process.stdout, { end: false })
  await once(bytes, 'end')
}

/** Writes a line to standard error, with control characters escaped. */
export function printToStderr(line: string): void {
  process.stderr.write(encodeText(`${printable(line)}\n`))
}

export function warn(message: string): void {
  printToStderr(`warning: ${message}`)
}
