// See gitprotocol-http(5), "Dumb Clients".
import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { isId, type ObjectFormat } from '../../object/id.js'
import { isWellFormedName, type Ref } from '../../object/ref.js'
import type { Link } from '../../protocol/link.js'
import { emulateUploadPack, refusePush } from '../emulate-upload-pack.js'
import { positiveOption } from '../http/options.js'
import type { LineReader } from '../line-reader.js'
import type { ConnectRequest } from '../options.js'
import { displayUrl } from '../url.js'
import { type FileServer, readRemoteLines } from './file-server.js'

const ADVICE = "check the URL, and that 'git update-server-info' has been run there"

/** Serves a fetch from a repository's plain files. The caller has already opened `info/refs`. */
export async function connectFileServer(
  link: Link,
  request: ConnectRequest,
  server: FileServer,
  infoRefs: LineReader,
): Promise<void> {
  const { kind } = server
  const maxRequests = positiveOption(request.options, 'maxRequests')
  const refs = await readRefs(link, server, infoRefs)
  const [head = ''] = await readRemoteLines(server, 'HEAD', link.wire)
  const target = /^ref:\s*(refs\/.*)/.exec(head)?.[1]
  // Any server could send an empty response, so an empty repository must at least have a HEAD.
  if (refs.length === 0 && !target && !isId(head)) {
    throw new GitError(
      'PROTOCOL_ERROR',
      `${displayUrl(server.url.href)} gave an empty answer, and has no HEAD; ${ADVICE}`,
    )
  }
  refusePush(kind, request)

  const branch = refs.find(({ name }) => name === target)
  if (branch) refs.unshift({ ...branch, name: 'HEAD', target })
  else if (isId(head)) refs.unshift({ name: 'HEAD', hash: head.toLowerCase(), commit: null })
  const objectFormat: ObjectFormat | undefined =
    refs.length > 0 ? (refs[0].hash.length === 40 ? 'sha1' : 'sha256') : undefined

  await emulateUploadPack(link, request, {
    kind,
    objectFormat,
    refs,
    async *pack(packRequest) {
      const { downloadAsPack } = await import('./walk.js')
      yield* downloadAsPack(link, server, packRequest, {
        objectFormat: objectFormat ?? 'sha1',
        refs,
        maxRequests,
        threads: request.options.threads,
      })
    },
  })
}

async function readRefs(link: Link, server: FileServer, lines: LineReader): Promise<Ref[]> {
  const refs: Ref[] = []
  let number = 0
  for await (const text of lines) {
    number++
    const [id, name = ''] = text.replace(/\r$/, '').split('\t')
    const last = refs.at(-1)
    if (id === '' && name === '') continue
    if (!isId(id) || !name || (last && last.hash.length !== id.length)) {
      throw new GitError(
        'PROTOCOL_ERROR',
        `line ${number} of ${displayUrl(server.url.href)}'s 'info/refs' is not a ref; ${ADVICE}`,
      )
    }
    const hash = id.toLowerCase()
    if (last && name === `${last.name}^{}`) last.commit = hash
    // An ill-formed name is passed on. The client skips it, and then prunes nothing.
    else if (name.startsWith('refs/') || !isWellFormedName(name))
      refs.push({ name, hash, commit: null })
    checkLimit(link.wire.limits, 'refs', refs.length, "refs in 'info/refs'")
  }
  return refs
}
