import { GitError } from '../errors.js'
import { type ObjectFormat, parseObjectFormat } from '../object/id.js'

/** What a peer offers or asks for: `name` and `name=value` items. */
export class Capabilities {
  constructor(readonly list: readonly string[]) {}

  /** The space-separated list of protocol versions 0 and 1. */
  static parse(text: string): Capabilities {
    return new Capabilities(text.split(' ').filter(Boolean))
  }

  has(name: string): boolean {
    return this.list.includes(name) || this.values(name).length > 0
  }

  values(name: string): string[] {
    const prefix = `${name}=`
    return this.list
      .filter((item) => item.startsWith(prefix))
      .map((item) => item.slice(prefix.length))
  }

  /** The features of a version 2 command, as in `fetch=shallow filter`. */
  features(command: string): Capabilities {
    return Capabilities.parse(this.values(command).join(' '))
  }

  /** Those of `names` that are offered. */
  select(names: readonly (string | false | undefined)[]): string[] {
    return names.filter(
      (name): name is string => typeof name === 'string' && this.has(name.split('=')[0]),
    )
  }

  /** Throws unless the server offers `name`, which the caller needs for `purpose`. */
  require(name: string, purpose: string): void {
    if (this.has(name)) return
    throw new GitError(
      'UNSUPPORTED',
      `the server does not support ${purpose} (it lacks the '${name}' capability); do without, or turn it on at the server`,
    )
  }

  get objectFormat(): ObjectFormat {
    return parseObjectFormat(this.values('object-format').at(0) ?? 'sha1')
  }
}
