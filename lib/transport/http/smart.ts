import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import type { Link } from '../../wire/link.js'
import { RESPONSE_END } from '../../wire/packet.js'
import type { Call } from '../connect.js'
import { amountOf } from './options.js'
import type { Response } from './response.js'
import type { Body } from './send.js'
import { HttpSession, type Request } from './session.js'

const GZIP_OVER = 1024

/** Smart HTTP: one GET for the advertisement, then a POST for each of the client's requests. */
export async function carryHttp(link: Link, call: Call): Promise<void> {
  const { url, service, version, options } = call
  const postBuffer = amountOf(options, 'postBuffer')
  const session = new HttpSession(link, url.href, options)
  const protocol = version > 0 ? { 'git-protocol': `version=${version}` } : {}
  const post = {
    path: service,
    headers: {
      ...protocol,
      'content-type': `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
    },
  }

  const relay = async ({ body }: Response): Promise<void> => {
    await link.receive(body).catch((error: unknown) => {
      throw session.brokeOff(error)
    })
    link.wire.push(RESPONSE_END)
  }

  try {
    const headers = { ...protocol, pragma: 'no-cache' }
    const first = await session.request({ path: `info/refs?service=${service}`, headers })
    if (first.type !== `application/x-${service}-advertisement`) {
      await (await import('./dumb.js')).carryDumbHttp(link, call, session, first)
      return
    }
    link.wire.push({ type: 'opened', data: { stateless: true } })
    await relay(first)

    for (let body; (body = await nextBody(link, postBuffer));) {
      const request: Request = { ...post, body, isPush: service === 'git-receive-pack' }
      if (!Buffer.isBuffer(body)) {
        // A streamed body cannot be sent twice, so a refusal had better come before it.
        await (await session.request({ ...post, body: Buffer.from('0000') })).reason()
      } else if (!request.isPush && body.length > GZIP_OVER) {
        request.body = await promisify(gzip)(body)
        request.headers = { ...post.headers, 'content-encoding': 'gzip' }
      }
      const response = await session.request(request)
      if (response.type !== post.headers.accept) throw await response.notGit(session.url)
      await relay(response)
      // The answer may have come before the whole pack had gone. The rest is no new request.
      if (request.isPush) return
    }
  } finally {
    session.close()
  }
}

/** The client's next request, whole if it is small, or undefined if it has no more. */
async function nextBody(link: Link, postBuffer: number): Promise<Body | undefined> {
  const batches = link.outgoing('request')
  const head: Buffer[] = []
  for (let size = 0; size <= postBuffer;) {
    const next = await batches.next()
    if (next.done) return size > 0 ? Buffer.concat(head) : undefined
    for (const piece of next.value) size += head[head.push(piece) - 1].length
  }
  return (async function* () {
    yield head.splice(0)
    yield* batches
  })()
}
