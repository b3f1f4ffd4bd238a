import { setImmediate as nextTurn } from 'node:timers/promises'
import { GitError, toGitError } from '../errors.js'
import { Link, type LinkOptions } from '../protocol/link.js'
import { onAbort } from '../util/abort.js'
import type { Readable, Writable } from '../util/classes.js'
import type { ServerStream } from './options.js'

const SMALL_WRITE_BYTES = 32 * 1024

interface StreamPair {
  /** Absent if the request has no body. */
  input?: Readable
  output: Writable
  /** Called before the first write to `output`. Returns bytes to send first, or throws to fail. */
  begin?(): Buffer[]
}

/**
 * Connects a server to two one-way streams, such as an HTTP request and its response. Ends `output`
 * when the server ends. If the connection fails, resolves with the error and leaves both open.
 */
export function serveOverStreams(
  server: ServerStream,
  streams: StreamPair,
  options: LinkOptions,
): Promise<GitError | undefined> {
  const { input, output } = streams
  const link = new Link(options)
  // The server times out a client that does not write. The link only times out blocked writes.
  link.isLocalTurn = true

  const receive = async (): Promise<void> => {
    if (input) await link.receive(input)
    link.wire.end()
  }
  const send = async (): Promise<void> => {
    let isFirst = true
    const buffered: Buffer[] = []
    const takeBuffered = (): Buffer[] => {
      if (isFirst) buffered.unshift(...(streams.begin?.() ?? []))
      isFirst = false
      return buffered.splice(0)
    }
    for await (const batch of link.outgoing('all')) {
      buffered.push(...batch)
      // Join the output of one event-loop turn into one write. Most responses then fit in `end()`.
      if (buffered.reduce((bytes, piece) => bytes + piece.length, 0) < SMALL_WRITE_BYTES) {
        await nextTurn()
        if (link.wire.peek()) continue
      }
      await link.send(output, takeBuffered())
    }
    link.isLocalTurn = false
    output.end(Buffer.concat(takeBuffered()))
  }

  return new Promise((resolve) => {
    const { stream, signal } = link.wire
    const finish = (error?: GitError): void => {
      output.off('finish', finish).off('close', onClose)
      removeAbortListener()
      link.idle.stop()
      if (error) server.destroy(error)
      stream.destroy()
      resolve(error)
    }
    const fail = (error: unknown): void => finish(toGitError(error, 'CONNECTION_FAILED'))
    const onClose = (): void => fail(new GitError('CONNECTION_CLOSED', 'the client hung up'))
    const removeAbortListener = onAbort(signal, () => fail(signal.reason))
    output.on('finish', finish).on('close', onClose)
    if (output.destroyed) process.nextTick(onClose)
    stream.pipe(server).pipe(stream)
    receive().catch((error: unknown) => {
      if (!link.isClosed) fail(error)
    })
    send().catch(fail)
  })
}
