import { setImmediate as nextTurn } from 'node:timers/promises'
import { abortError, GitError, toGitError } from '../errors.js'
import { checkLimit, type Limits, limitsForStoredObjects } from '../limits.js'
import type { Ref } from '../object/ref.js'
import { Capabilities } from '../protocol/capabilities.js'
import { Endpoint } from '../protocol/endpoint.js'
import {
  type Message,
  type ProtocolVersion,
  type Service,
  toPacket,
  unexpected,
} from '../protocol/packet.js'
import { formatLines } from '../protocol/pkt-line.js'
import { traceFromEnvironment } from '../protocol/tracer.js'
import { createConfig } from '../store/config/config.js'
import { batchesOf } from '../store/refs/sorted-batches.js'
import { checkRepository, type Config, type Repository } from '../store/repository.js'
import { onAbort } from '../util/abort.js'
import { attempt } from '../util/callbacks.js'
import { TimeSlicer } from '../util/time-slicer.js'
import { agent } from '../version.js'
import { clientMessage } from './client-message.js'
import {
  checkServerOptions,
  type ServerContext,
  type ServerOptions,
  type ServerStream,
} from './options.js'
import { SideBandWriter } from './side-band-writer.js'
import { hideRefsPatterns, VisibleRefs } from './visible-refs.js'

const KEEP_ALIVE_SECONDS = 5
const PACKETS_PER_BATCH = 512
/** A pkt-line's four length digits and its newline. */
const LINE_OVERHEAD = 5
const configSections = { 'git-upload-pack': 'uploadpack', 'git-receive-pack': 'receive' } as const
/** The default `session-id`, one for the whole process. */
let processSessionId: string | undefined

/** The state of one upload-pack or receive-pack exchange, and the code that the two share. */
export class ServerSession<Options extends ServerOptions = ServerOptions> {
  readonly repo: Repository
  readonly wire: Endpoint
  readonly sideBand: SideBandWriter
  /** The options for walking stored objects. */
  readonly walkOptions: { signal: AbortSignal; limits: Limits }
  // These three are set by `start`, before it calls `serve`.
  version: ProtocolVersion = 0
  /** The repository's settings, read once. */
  config!: Config
  refs!: VisibleRefs
  readonly #slicer: TimeSlicer
  #clientCapabilities = new Capabilities([])

  constructor(
    repo: Repository,
    private readonly service: Service,
    readonly options: Options,
  ) {
    checkRepository(repo)
    this.repo = withoutLazyFetch(repo)
    checkServerOptions(options)
    this.wire = new Endpoint('server', options)
    this.sideBand = new SideBandWriter(this.wire)
    this.walkOptions = {
      signal: this.wire.signal,
      limits: limitsForStoredObjects(this.wire.limits),
    }
    this.#slicer = new TimeSlicer(this.wire.signal)
  }

  /** Runs `serve` and returns the server's stream. An error is sent to the client and to `done`. */
  start(serve: () => Promise<void>): ServerStream {
    const { wire, sideBand } = this
    const done = new Promise<GitError | undefined>((resolve) => {
      const removeAbortListener = onAbort(wire.signal, (signal) => resolve(abortError(signal)))
      wire.start(async () => {
        removeAbortListener()
        try {
          await this.#prepare()
          await serve()
          resolve(undefined)
        } catch (cause) {
          const error = toGitError(cause, 'IO_ERROR')
          sideBand.fail(this.messageFor(error))
          resolve(error)
          throw error
        } finally {
          sideBand.release()
        }
      })
    })
    return Object.assign(wire.stream, { done })
  }

  async #prepare(): Promise<void> {
    const { repo, options, service } = this
    const version = await this.#requestedVersion()
    // Version 2 has no push.
    this.version = version === 2 && service === 'git-receive-pack' ? 0 : version
    const entries = repo.config.entries()
    this.config = createConfig(
      () => entries,
      (values) => repo.config.set(values),
    )
    const hidden = hideRefsPatterns(this.config, configSections[service])
    const advertised = await callHook('advertise', () => options.advertise?.(this.context))
    this.refs = new VisibleRefs(
      repo,
      hidden.concat(options.hideRefs ?? []),
      options.refFilter,
      advertised,
    )
  }

  /**
   * A client in this process sends an `open` packet at once. A remote one sends nothing until it
   * has the advertisement, so wait for only one turn of the event loop.
   */
  async #requestedVersion(): Promise<ProtocolVersion> {
    const { wire, options } = this
    if (options.version === undefined && !wire.peek()) await nextTurn()
    const first = wire.peek()
    if (first?.type !== 'open') return options.version ?? 0
    const { service, version } = first.data
    if (service === this.service) return Math.min(version, options.version ?? 2) as ProtocolVersion
    throw new GitError('PROTOCOL_ERROR', `the client needs ${service}, but this is ${this.service}`)
  }

  get context(): ServerContext {
    return {
      repo: this.repo,
      version: this.version,
      agent: this.#clientCapabilities.values('agent').at(0),
      sessionId: this.#clientCapabilities.values('session-id').at(0),
      signal: this.wire.signal,
      message: (text) => void this.sideBand.progress(text.endsWith('\n') ? text : `${text}\n`),
    }
  }

  /** The capabilities that both services advertise, in every protocol version. */
  get commonCapabilities(): string[] {
    const { options, config } = this
    const advertisesId = config.getBoolean('transfer.advertiseSID')
    if (advertisesId) processSessionId ??= crypto.randomUUID()
    const id = options.sessionId ?? (advertisesId ? processSessionId : undefined)
    return [
      `object-format=${this.repo.objectFormat}`,
      `agent=${options.agent ?? agent}`,
      ...(id ? [`session-id=${id}`] : []),
    ]
  }

  /**
   * Returns the repository's shallow commits that `wants`, or by default the visible refs, reach.
   * Without `wants`, and with no ref hidden, it returns them all.
   */
  async shallowCommits(wants?: readonly string[]): Promise<string[]> {
    const { repo, refs, walkOptions } = this
    const shallow = [...(await repo.shallow())]
    if (shallow.length === 0 || !(wants ?? refs.isRestricted)) return shallow
    const { findUnreachable } = await import('../revwalk/find-unreachable.js')
    const unreachable = new Set(
      await findUnreachable(repo, shallow, wants ?? refs.tips(), walkOptions),
    )
    return shallow.filter((id) => !unreachable.has(id))
  }

  /** Records a request's capabilities. Throws `UNSUPPORTED` if its object format differs. */
  setClientCapabilities(client: Capabilities): void {
    this.#clientCapabilities = client
    // Before version 2 a fetch names no format. Ids of the wrong length fail to parse instead.
    const hasFormat = this.version === 2 || client.has('object-format')
    if (!hasFormat || client.objectFormat === this.repo.objectFormat) return
    throw new GitError(
      'UNSUPPORTED',
      `the repository uses ${this.repo.objectFormat} ids, but the client uses ${client.objectFormat}`,
    )
  }

  /** Starts keep-alive packets and pauses the read timeout, while the client waits for local work. */
  keepAlive(): void {
    this.wire.isPeerWaiting = true
    const seconds = this.config.getNumber(`${configSections[this.service]}.keepAlive`)
    this.sideBand.keepAlive(this.options.keepAlive ?? (seconds ?? KEEP_ALIVE_SECONDS) * 1000)
  }

  messageFor(error: GitError, extraCodes?: GitError['code'][]): string {
    return this.options.isLocal ? error.message : clientMessage(error, this.repo, extraCodes)
  }

  /** Reads lines up to a flush or a delimiter, and returns which of the two it was. */
  readSection(what: string, onLine: (text: string) => void): Promise<'pkt-flush' | 'pkt-delim'> {
    const label = `bytes in ${what}`
    let bytes = 0
    return this.wire.readSection(what, (text) => {
      bytes += text.length + LINE_OVERHEAD
      checkLimit(this.wire.limits, 'requestBytes', bytes, label)
      onLine(text)
      return this.yieldIfDue()
    })
  }

  /** Reads lines up to a flush. */
  async readList(what: string, onLine: (text: string) => void): Promise<void> {
    const end = await this.readSection(what, onLine)
    if (end !== 'pkt-flush') throw unexpected(end, `a flush after ${what}`)
  }

  /** Sends in batches, no faster than the client reads. */
  async send(message: Message): Promise<void> {
    const { wire } = this
    let count = 0
    let canWrite = true
    for (const item of message) {
      canWrite = wire.push(toPacket(item))
      count++
      if (count % PACKETS_PER_BATCH > 0) continue
      if (!canWrite) await wire.drain()
      await this.yieldIfDue()
    }
    if (!canWrite) await wire.drain()
  }

  /** Sends the lines of each ref, many refs at a time so that they share a write. */
  async sendRefs(refs: AsyncIterable<Ref>, format: (ref: Ref) => string[]): Promise<void> {
    const lines: string[] = []
    for await (const batch of batchesOf(refs)) {
      for (const ref of batch) for (const text of format(ref)) lines.push(text)
      if (lines.length >= PACKETS_PER_BATCH) await this.#sendManyLines(lines.splice(0))
    }
    await this.send(lines)
  }

  /** A packet for each line costs more than listing the refs. Transports write `packfile` as it is. */
  #sendManyLines(lines: readonly string[]): Promise<void> {
    const data = this.options.feedsTransport && !traceFromEnvironment() && formatLines(lines)
    return this.send(data ? [{ type: 'packfile', data }] : lines)
  }

  /** Returns a promise to await if a long loop is due to yield to the event loop. */
  yieldIfDue(): Promise<void> | undefined {
    return this.#slicer.due ? this.#slicer.yield() : undefined
  }
}

/** Runs a hook and returns its result. Throws `REJECTED` if the hook returns `false`. */
export async function callHook<T>(
  name: string,
  hook: () => T | false | Promise<T | false>,
): Promise<T> {
  const result = await attempt(`the '${name}' hook`, hook)
  if (result === false) throw new GitError('REJECTED', `${name} hook declined`)
  return result
}

/** A client must not be able to make the server fetch, even through a hook that reads content. */
function withoutLazyFetch(repo: Repository): Repository {
  if (!repo.prefetch) return repo
  if (repo.path !== undefined) return { ...repo, prefetch: undefined }
  throw new GitError('UNSUPPORTED', 'a repository from openRemote cannot be served; clone it first')
}
