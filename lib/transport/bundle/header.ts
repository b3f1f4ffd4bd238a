// The lines before a bundle's pack. See gitformat-bundle(5), "FORMAT".
import { GitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { isId, type ObjectFormat, parseObjectFormat } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import { checkField } from '../../protocol/packet.js'
import type { LineReader } from '../line-reader.js'

export interface BundleHeader {
  version: 2 | 3
  objectFormat: ObjectFormat
  /** The filter with which the pack was made. */
  filter?: string
  /** Commits that the reader must have, with all that they reach. */
  prerequisites: { id: string; comment: string }[]
  refs: Ref[]
}

/** `name` is for messages. */
export async function readBundleHeader(
  lines: LineReader,
  name: string,
  limits: Limits,
): Promise<BundleHeader> {
  const malformed = (problem: string): GitError =>
    new GitError(
      'CORRUPT_PACK',
      `${name} ${problem}; check that the bundle was copied whole, as binary`,
    )
  const version = Number(/^# v(\d) git bundle\n/.exec(await lines.peek(16))?.[1])
  if (Number.isNaN(version)) throw malformed("does not start with '# v2 git bundle' or v3")
  if (version !== 2 && version !== 3)
    throw new GitError(
      'UNSUPPORTED',
      `${name} is a bundle of version ${version}; 2 and 3 are supported`,
    )
  await lines.line()

  const header: BundleHeader = { version, objectFormat: 'sha1', prerequisites: [], refs: [] }
  const { prerequisites, refs } = header
  for await (const text of lines) {
    if (text === '') return header
    const count = prerequisites.length + refs.length
    checkLimit(limits, 'refs', count + 1, "refs in a bundle's header")
    if (version === 3 && count === 0 && text.startsWith('@')) {
      applyCapability(header, text, name)
      continue
    }
    const [, minus, id, rest] = /^(-?)([^ ]*) ?(.*)$/s.exec(text) ?? []
    if (!isId(id, header.objectFormat) || !(minus || rest))
      throw malformed(`has '${text.slice(0, 200)}' in its header`)
    if (minus) prerequisites.push({ id: id.toLowerCase(), comment: rest })
    else refs.push({ name: rest, hash: id.toLowerCase(), commit: null })
  }
  throw malformed('ends in its header')
}

/** Parses an `@key=value` line of version 3. */
function applyCapability(header: BundleHeader, text: string, name: string): void {
  const [, key, value] = /^@([^=]*)=?(.*)$/s.exec(text) ?? []
  if (key === 'object-format') header.objectFormat = parseObjectFormat(value)
  else if (key === 'filter') header.filter = value
  else
    throw new GitError('UNSUPPORTED', `${name} needs the unknown capability '${key.slice(0, 200)}'`)
}

export function* formatBundleHeader(header: BundleHeader): Iterable<string> {
  yield `# v${header.version} git bundle\n`
  if (header.version === 3) yield `@object-format=${header.objectFormat}\n`
  if (header.filter !== undefined) yield `@filter=${checkField('a filter', header.filter)}\n`
  for (const { id, comment } of header.prerequisites) yield `-${id} ${comment}\n`
  for (const { hash, name } of header.refs) yield `${hash} ${name}\n`
  yield '\n'
}
