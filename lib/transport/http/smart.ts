import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import { GitError, toGitError } from '../../errors.js'
import type { Link } from '../../wire/link.js'
import { RESPONSE_END } from '../../wire/packet.js'
import type { Call } from '../connect.js'
import { HttpSession, type Request, type Response } from './session.js'

/** A request up to this size is sent whole, with its length; a larger one is streamed. */
const POST_BUFFER = 1024 * 1024
const GZIP_OVER = 1024

/** Smart HTTP: one GET for the advertisement, then a POST for each of the client's requests. */
export async function carryHttp(
  link: Link,
  { url, service, version, options }: Call,
): Promise<void> {
  const session = new HttpSession(link, url.href, options)
  const protocol = version > 0 ? { 'git-protocol': `version=${version}` } : {}
  const post = {
    path: `/${service}`,
    headers: {
      ...protocol,
      'content-type': `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
    },
  }

  const relay = async (response: Response, kind: string): Promise<void> => {
    if (response.type !== `application/x-${service}-${kind}`) {
      const reason = await session.reasonOf(response)
      throw new GitError(
        'PROTOCOL_ERROR',
        `${session.url} answered with ${response.type || 'no content type'}, not with git's smart protocol; check the URL, and give credentials if that is a login page${reason}`,
      )
    }
    await link.receive(response.body).catch((error: unknown) => {
      throw toGitError(error, 'CONNECTION_CLOSED', `the response from ${session.url} broke off`)
    })
    link.wire.push(RESPONSE_END)
  }

  try {
    link.wire.push({ type: 'opened', data: { stateless: true } })
    const headers = { ...protocol, pragma: 'no-cache' }
    await relay(
      await session.request({ path: `/info/refs?service=${service}`, headers }),
      'advertisement',
    )

    for (let body; (body = await nextBody(link));) {
      let request: Request = { ...post, body }
      if (!Buffer.isBuffer(body)) {
        // A streamed body cannot be sent twice, so a refusal had better come before it.
        await session.reasonOf(await session.request({ ...post, body: Buffer.from('0000') }))
      } else if (service === 'git-upload-pack' && body.length > GZIP_OVER) {
        request = {
          ...post,
          body: await promisify(gzip)(body),
          headers: { ...post.headers, 'content-encoding': 'gzip' },
        }
      }
      await relay(await session.request(request), 'result')
    }
  } finally {
    session.close()
  }
}

/** The client's next request, or undefined if it has no more. */
async function nextBody(link: Link): Promise<Request['body']> {
  const batches = link.outgoing('request')
  const head: Buffer[] = []
  for (let size = 0; size <= POST_BUFFER;) {
    const next = await batches.next()
    if (next.done) return size > 0 ? Buffer.concat(head) : undefined
    for (const piece of next.value) size += head[head.push(piece) - 1].length
  }
  return (async function* () {
    yield head.splice(0)
    yield* batches
  })()
}
