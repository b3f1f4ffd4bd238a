// See gitprotocol-http(5), "Dumb Clients".
import type { Link } from '../../protocol/link.js'
import { connectFileServer } from '../dumb/fetch.js'
import type { FileServer } from '../dumb/file-server.js'
import { LineReader } from '../line-reader.js'
import type { ConnectRequest } from '../options.js'
import type { HttpResponse } from './response.js'
import type { HttpSession } from './session.js'

/**
 * Falls back to the dumb protocol. `first` is a response to `info/refs` that was not smart, and may
 * be the plain file.
 */
export async function connectDumbHttp(
  link: Link,
  request: ConnectRequest,
  session: HttpSession,
  first: HttpResponse,
): Promise<void> {
  async function* chunksOf({ body }: HttpResponse): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of body as AsyncIterable<Buffer>) {
        link.idle.touch()
        yield chunk
      }
    } catch (error) {
      throw session.interruptedError(error)
    }
  }

  const server: FileServer = {
    kind: 'a dumb HTTP server',
    url: session.base,
    async *read(path) {
      yield* chunksOf(await session.request({ path, isFile: true }))
    },
  }
  const refs = new LineReader(chunksOf(first), link.wire, "'info/refs'")
  if (!/^([0-9a-f]{40,64}\t|$)/i.test(await refs.peek(65)))
    throw await first.notGitError(refs.rest())
  await connectFileServer(link, request, server, refs)
}
