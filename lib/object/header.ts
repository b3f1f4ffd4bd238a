import { idLength, isId, type ObjectFormat } from './id.js'

const LF = 0x0a

/** Reads the `name value` lines that begin a commit or a tag, in order. */
export class HeaderReader {
  /** Where the next line starts. */
  at = 0

  constructor(private readonly data: Buffer) {}

  /** Whether the next line starts with `prefix`. */
  startsWith(prefix: string): boolean {
    for (let index = 0; index < prefix.length; index++) {
      if (this.data[this.at + index] !== prefix.charCodeAt(index)) return false
    }
    return true
  }

  /**
   * If the next line starts with `prefix`, consumes it and returns the rest of it, decoded as
   * Latin-1. Otherwise returns null.
   */
  take(prefix: string): string | null {
    const end = this.startsWith(prefix) ? this.data.indexOf(LF, this.at) : -1
    if (end < 0) return null
    const value = this.data.toString('latin1', this.at + prefix.length, end)
    this.at = end + 1
    return value
  }

  /** If the next line is `prefix` and an id, consumes it and returns the id in lower case. */
  takeId(prefix: string, format: ObjectFormat): string | null {
    const start = this.at + prefix.length
    const end = start + idLength(format) * 2
    if (this.data[end] !== LF || !this.startsWith(prefix)) return null
    const id = this.data.toString('latin1', start, end)
    if (!isId(id)) return null
    this.at = end + 1
    return id.toLowerCase()
  }
}
