// See gitprotocol-http(5), "Smart Clients".
import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import type { Link } from '../../protocol/link.js'
import { RESPONSE_END } from '../../protocol/packet.js'
import type { ConnectRequest } from '../options.js'
import { positiveOption } from './options.js'
import type { HttpRequest } from './request.js'
import type { HttpResponse } from './response.js'
import type { RequestBody } from './send.js'
import { HttpSession } from './session.js'

const GZIP_THRESHOLD = 1024

/** Smart HTTP: one GET for the advertisement, then a POST for each of the client's requests. */
export async function connectHttp(link: Link, connection: ConnectRequest): Promise<void> {
  const { url, service, version, options, secrets } = connection
  const postBuffer = positiveOption(options, 'postBuffer')
  const session = new HttpSession(link, url.href, secrets, options)
  const protocol = version > 0 ? { 'git-protocol': `version=${version}` } : {}
  const post = {
    path: service,
    headers: {
      ...protocol,
      'content-type': `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
    },
  }

  // As in git, the content type of a POST's response is ignored: some servers send none, or the
  // wrong one.
  const relay = async (response: HttpResponse): Promise<void> => {
    try {
      if (!(await response.startsAsGit())) throw await response.notGitError()
      await link.receive(response.body)
    } catch (error) {
      throw session.interruptedError(error)
    }
    link.wire.push(RESPONSE_END)
  }

  try {
    const headers = { ...protocol, pragma: 'no-cache' }
    const first = await session.request({ path: `info/refs?service=${service}`, headers })
    if (first.type !== `application/x-${service}-advertisement`) {
      await (await import('./dumb.js')).connectDumbHttp(link, connection, session, first)
      return
    }
    link.wire.push({ type: 'opened', data: { stateless: true } })
    await relay(first)

    for (;;) {
      const body = await nextBody(link, postBuffer)
      if (!body) return
      const request: HttpRequest = { ...post, body, isPush: service === 'git-receive-pack' }
      if (!Buffer.isBuffer(body)) {
        // A streamed body cannot be sent twice, so an empty probe settles authentication first.
        await (await session.request({ ...post, body: Buffer.from('0000') })).reason()
      } else if (!request.isPush && body.length > GZIP_THRESHOLD) {
        request.body = await promisify(gzip)(body)
        request.headers = { ...post.headers, 'content-encoding': 'gzip' }
      }
      await relay(await session.request(request))
      // The response may arrive before the whole pack is sent. The rest of the pack must not start
      // a new request.
      if (request.isPush) return
    }
  } finally {
    session.close()
  }
}

/** The client's next request, whole if it is small, or undefined if it has no more. */
async function nextBody(link: Link, postBuffer: number): Promise<RequestBody | undefined> {
  const batches = link.outgoing('request')
  const head: Buffer[] = []
  for (let size = 0; size <= postBuffer;) {
    const next = await batches.next()
    if (next.done) return size > 0 ? Buffer.concat(head) : undefined
    head.push(...next.value)
    for (const piece of next.value) size += piece.length
  }
  return (async function* () {
    yield head.splice(0)
    yield* batches
  })()
}
