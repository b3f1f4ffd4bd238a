import type { Link } from '../../protocol/link.js'
import type { Call } from '../connect.js'
import type { FileServer } from '../dumb/file-server.js'
import { carryDumb } from '../dumb/fetch.js'
import { LineReader } from '../line-reader.js'
import type { Response } from './response.js'
import type { HttpSession } from './session.js'

/** Goes on from an answer to `info/refs` that is not smart, and so may be the plain file. */
export async function carryDumbHttp(
  link: Link,
  call: Call,
  session: HttpSession,
  first: Response,
): Promise<void> {
  async function* chunksOf({ body }: Response): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of body as AsyncIterable<Buffer>) {
        link.clock.touch()
        yield chunk
      }
    } catch (error) {
      throw session.brokeOff(error)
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
  if (!/^([0-9a-f]{40,64}\t|$)/i.test(await refs.peek(65))) throw await first.notGit(refs.rest())
  await carryDumb(link, call, server, refs)
}
