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

/** Answers a fetch from a repository's plain files, the first of which is `info/refs`. */
export async function connectFileServer(
  link: Link,
  call: ConnectRequest,
  server: FileServer,
  infoRefs: LineReader,
): Promise<void> {
  const { kind } = server
  const maxRequests = positiveOption(call.options, 'maxRequests')
  const refs = await readRefs(link, server, infoRefs)
  const [head = ''] = await readRemoteLines(server, 'HEAD', link.wire)
  const target = /^ref:\s*(refs\/.*)/.exec(head)?.[1]
  // An empty answer could have come from any server.
  if (refs.length === 0 && !target && !isId(head)) {
    throw new GitError(
      'PROTOCOL_ERROR',
      `${displayUrl(server.url.href)} gave an empty answer, and has no HEAD; ${ADVICE}`,
    )
  }
  refusePush(kind, call)

  const branch = refs.find(({ name }) => name === target)
  if (branch) refs.unshift({ ...branch, name: 'HEAD', target })
  else if (isId(head)) refs.unshift({ name: 'HEAD', hash: head.toLowerCase(), commit: null })
  const objectFormat: ObjectFormat | undefined =
    refs.length > 0 ? (refs[0].hash.length === 40 ? 'sha1' : 'sha256') : undefined

  await emulateUploadPack(link, call, {
    kind,
    objectFormat,
    refs,
    async *pack(order) {
      const { downloadAsPack } = await import('./walk.js')
      yield* downloadAsPack(link, server, order, {
        objectFormat: objectFormat ?? 'sha1',
        refs,
        maxRequests,
        threads: call.options.threads,
      })
    },
  })
}

async function readRefs(link: Link, server: FileServer, lines: LineReader): Promise<Ref[]> {
  const refs: Ref[] = []
  for (let text, number = 1; (text = await lines.line()) !== null; number++) {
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
    // An ill-formed name is kept for the client, which skips it and so knows not to prune.
    else if (name.startsWith('refs/') || !isWellFormedName(name))
      checkLimit(
        link.wire.limits,
        'refs',
        refs.push({ name, hash, commit: null }),
        "refs in 'info/refs'",
      )
  }
  return refs
}
