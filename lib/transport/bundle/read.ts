import { GitError, toGitError } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import type { Readable } from '../../util/classes.js'
import { emulateUploadPack, type PackRequest, refusePush } from '../emulate-upload-pack.js'
import { LineReader } from '../line-reader.js'
import type { ConnectRequest } from '../options.js'
import { type BundleHeader, readBundleHeader } from './header.js'

const MAX_IDS_IN_MESSAGE = 10

/** Serves a fetch with a bundle's refs and its whole pack, whatever is wanted. */
export async function connectBundle(
  link: Link,
  source: Readable,
  name: string,
  request: Pick<ConnectRequest, 'service' | 'options'>,
): Promise<void> {
  const kind = 'a bundle'
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of source as AsyncIterable<Uint8Array | string>) {
        link.idle.touch()
        if (typeof chunk === 'string')
          throw new GitError(
            'INVALID_ARGUMENT',
            `${name} gives text; read a bundle with no encoding`,
          )
        yield Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
      }
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', `cannot read ${name}`)
    }
  }

  try {
    refusePush(kind, request)
    if (source.readableDidRead)
      throw new GitError('INVALID_ARGUMENT', `${name} has been read from already; open it again`)
    const lines = new LineReader(chunks(), link.wire, "a bundle's header")
    const header = await readBundleHeader(lines, name, link.wire.limits)
    await emulateUploadPack(link, request, {
      kind,
      objectFormat: header.objectFormat,
      refs: header.refs,
      async *pack(packRequest) {
        await link.withoutTimeout(checkPrerequisites(link, header, packRequest, name))
        yield* lines.rest()
      },
    })
  } finally {
    source.destroy()
  }
}

/** Throws unless the client's history will be complete once it has the pack. */
async function checkPrerequisites(
  link: Link,
  { prerequisites, filter }: BundleHeader,
  { haves, repository }: PackRequest,
  name: string,
): Promise<void> {
  if (filter !== undefined && repository) {
    throw new GitError(
      'UNSUPPORTED',
      `${name} was made with --filter=${filter}, and no remote promises what it leaves out; use a whole bundle`,
    )
  }
  let missing = prerequisites.map(({ id }) => id).filter((id) => !haves.has(id))
  if (repository && missing.length > 0) {
    const { findDisconnected } = await import('../../revwalk/connectivity.js')
    missing = [...(await findDisconnected(repository, missing, link.wire)).keys()]
  }
  if (missing.length === 0) return
  const more =
    missing.length > MAX_IDS_IN_MESSAGE ? ` and ${missing.length - MAX_IDS_IN_MESSAGE} more` : ''
  throw new GitError(
    'MISSING_OBJECT',
    `${name} is a bundle with prerequisite commits that this side lacks; fetch these first: ${missing.slice(0, MAX_IDS_IN_MESSAGE).join(', ')}${more}`,
  )
}
