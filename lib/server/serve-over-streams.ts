import { setImmediate as nextTurn } from 'node:timers/promises'
import { GitError, toGitError } from '../errors.js'
import { Link, type LinkOptions } from '../protocol/link.js'
import { onAbort } from '../util/abort.js'
import type { Readable, Writable } from '../util/classes.js'
import type { ServerStream } from './options.js'

const SMALL_WRITE = 32 * 1024

interface StreamPair {
  /** Absent if the client has nothing to say. */
  input?: Readable
  output: Writable
  /** Called once the server has spoken or hung up. Gives bytes to go before the server's first. */
  begin?(): Buffer[]
}

/**
 * Carries a server over two one-way streams, such as an HTTP request and its response. It ends
 * `output` when the server hangs up. If the connection fails it gives the reason, and leaves both open.
 */
export function serveOverStreams(
  server: ServerStream,
  streams: StreamPair,
  options: LinkOptions,
): Promise<GitError | undefined> {
  const { input, output } = streams
  const link = new Link(options)
  // The server times the client's silence. The link's clock is for a client that does not read.
  link.isLocalTurn = true

  const receive = async (): Promise<void> => {
    if (input) await link.receive(input)
    link.wire.end()
  }
  const send = async (): Promise<void> => {
    let isFirst = true
    const held: Buffer[] = []
    const take = (): Buffer[] => {
      if (isFirst) held.unshift(...(streams.begin?.() ?? []))
      isFirst = false
      return held.splice(0)
    }
    for await (const batch of link.outgoing('all')) {
      held.push(...batch)
      // What is said within one turn goes in one write, and most answers with their end.
      if (held.reduce((bytes, piece) => bytes + piece.length, 0) < SMALL_WRITE) {
        await nextTurn()
        if (link.wire.peek()) continue
      }
      await link.send(output, take())
    }
    link.isLocalTurn = false
    output.end(Buffer.concat(take()))
  }

  return new Promise((resolve) => {
    const { stream, signal } = link.wire
    const finish = (error?: GitError): void => {
      output.off('finish', finish).off('close', onClose)
      forgetSignal()
      link.idle.stop()
      if (error) server.destroy(error)
      stream.destroy()
      resolve(error)
    }
    const fail = (error: unknown): void => finish(toGitError(error, 'CONNECTION_FAILED'))
    const onClose = (): void => fail(new GitError('CONNECTION_CLOSED', 'the client hung up'))
    const forgetSignal = onAbort(signal, () => fail(signal.reason))
    output.on('finish', finish).on('close', onClose)
    if (output.destroyed) process.nextTick(onClose)
    stream.pipe(server).pipe(stream)
    receive().catch((error: unknown) => {
      if (!link.isClosed) fail(error)
    })
    send().catch(fail)
  })
}
