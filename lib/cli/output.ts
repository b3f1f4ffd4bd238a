import { printable } from '../errors.js'
import { encodeText } from '../util/text.js'

/** Writes to standard output: names byte for byte, except that a terminal gets no control sequence. */
export function print(text: string): boolean {
  return process.stdout.write(encodeText(process.stdout.isTTY ? printable(text) : text))
}

/** Writes a line for people to standard error. */
export function printToStderr(line: string): void {
  process.stderr.write(encodeText(`${printable(line)}\n`))
}

export function warn(message: string): void {
  printToStderr(`warning: ${message}`)
}
