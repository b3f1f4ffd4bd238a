import { randomUUID } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { abortError, GitError, toGitError } from '../errors.js'
import { checkLimit, type Limits, limitsForStoredObjects } from '../limits.js'
import type { Ref } from '../object/ref.js'
import { Capabilities } from '../protocol/capabilities.js'
import { Endpoint } from '../protocol/endpoint.js'
import {
  line,
  type Message,
  type ProtocolVersion,
  type Service,
  unexpected,
  type WirePacket,
} from '../protocol/packet.js'
import { createConfig } from '../store/config/config.js'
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
const BATCH = 512
const sections = { 'git-upload-pack': 'uploadpack', 'git-receive-pack': 'receive' } as const
let processId: string | undefined

/** What serving a fetch and a push share: the greeting, the visible refs, and the last words. */
export class ServerSession<Options extends ServerOptions = ServerOptions> {
  readonly wire: Endpoint
  readonly sideBand: SideBandWriter
  /** The options for a walk over what is stored. */
  readonly walkOptions: { signal: AbortSignal; limits: Limits }
  // These three are known once the talk begins.
  version: ProtocolVersion = 0
  /** The repository's settings, read once. */
  config!: Config
  refs!: VisibleRefs
  readonly #slicer: TimeSlicer
  #client = new Capabilities([])

  constructor(
    readonly repo: Repository,
    private readonly service: Service,
    readonly options: Options,
  ) {
    checkRepository(repo)
    checkServerOptions(options)
    this.wire = new Endpoint('server', options)
    this.sideBand = new SideBandWriter(this.wire)
    this.walkOptions = {
      signal: this.wire.signal,
      limits: limitsForStoredObjects(this.wire.limits),
    }
    this.#slicer = new TimeSlicer(this.wire.signal)
  }

  start(talk: () => Promise<void>): ServerStream {
    const { wire, sideBand } = this
    const done = new Promise<GitError | undefined>((resolve) => {
      const forgetSignal = onAbort(wire.signal, (signal) => resolve(abortError(signal)))
      wire.start(async () => {
        forgetSignal()
        try {
          await this.#prepare()
          await talk()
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
    const version = await this.#askedVersion()
    // Version 2 has no push.
    this.version = version === 2 && service === 'git-receive-pack' ? 0 : version
    const entries = repo.config.entries()
    this.config = createConfig(
      () => entries,
      (values) => repo.config.set(values),
    )
    const hidden = hideRefsPatterns(this.config, sections[service])
    const given = await callHook('advertise', () => options.advertise?.(this.context))
    this.refs = new VisibleRefs(
      repo,
      hidden.concat(options.hideRefs ?? []),
      options.refFilter,
      given,
    )
  }

  /** A client in this process opens at once. One behind a socket waits for us to speak. */
  async #askedVersion(): Promise<ProtocolVersion> {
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
      agent: this.#client.values('agent').at(0),
      sessionId: this.#client.values('session-id').at(0),
      signal: this.wire.signal,
      message: (text) => void this.sideBand.progress(text.endsWith('\n') ? text : `${text}\n`),
    }
  }

  /** The capabilities by which the server introduces itself. */
  get commonCapabilities(): string[] {
    const { options, config } = this
    const tellsId = config.getBoolean('transfer.advertiseSID')
    const id = options.sessionId ?? (tellsId ? (processId ??= randomUUID()) : undefined)
    return [
      `object-format=${this.repo.objectFormat}`,
      `agent=${options.agent ?? agent}`,
      ...(id ? [`session-id=${id}`] : []),
    ]
  }

  /** The repository's shallow commits that the client may know of, or else that `wants` reach. */
  async shallowCommits(wants?: readonly string[]): Promise<string[]> {
    const { repo, refs, walkOptions } = this
    const shallow = [...(await repo.shallow())]
    if (shallow.length === 0 || !(wants ?? refs.isRestricted)) return shallow
    const { findUnreachable } = await import('../revwalk/find-unreachable.js')
    const apart = new Set(await findUnreachable(repo, shallow, wants ?? refs.tips(), walkOptions))
    return shallow.filter((id) => !apart.has(id))
  }

  /** Takes note of the capabilities in a request. */
  setClientCapabilities(client: Capabilities): void {
    this.#client = client
    // Before version 2 a fetch names no format, and its ids speak for themselves.
    const isNamed = this.version === 2 || client.has('object-format')
    if (!isNamed || client.objectFormat === this.repo.objectFormat) return
    throw new GitError(
      'UNSUPPORTED',
      `the repository uses ${this.repo.objectFormat} ids, but the client uses ${client.objectFormat}`,
    )
  }

  /** Begins work during which the client only waits. */
  keepAlive(): void {
    this.wire.busy = true
    const seconds = this.config.getNumber(`${sections[this.service]}.keepAlive`)
    this.sideBand.keepAlive(this.options.keepAlive ?? (seconds ?? KEEP_ALIVE_SECONDS) * 1000)
  }

  messageFor(error: GitError, faults?: GitError['code'][]): string {
    return this.options.isLocal ? error.message : clientMessage(error, this.repo, faults)
  }

  /** Reads lines up to a flush or a delimiter, and tells which it was. */
  readSection(what: string, onLine: (text: string) => void): Promise<'pkt-flush' | 'pkt-delim'> {
    const counted = `bytes in ${what}`
    let bytes = 0
    return this.wire.readSection(what, (text) => {
      checkLimit(this.wire.limits, 'requestBytes', (bytes += text.length + 5), counted)
      onLine(text)
      return this.yieldIfDue()
    })
  }

  async readList(what: string, onLine: (text: string) => void): Promise<void> {
    const end = await this.readSection(what, onLine)
    if (end !== 'pkt-flush') throw unexpected(end, `a flush after ${what}`)
  }

  /** Sends in batches, no faster than the client reads. */
  async send(message: Message): Promise<void> {
    const { wire } = this
    let count = 0
    let hasRoom = true
    for (const item of message) {
      hasRoom = wire.push(typeof item === 'string' ? line(item) : item)
      if (++count % BATCH > 0) continue
      if (!hasRoom) await wire.drain()
      await this.yieldIfDue()
    }
    if (!hasRoom) await wire.drain()
  }

  /** Sends the packets of each ref, many refs at a time so that they share a write. */
  async sendRefs(refs: AsyncIterable<Ref>, format: (ref: Ref) => Message): Promise<void> {
    const batch: (string | WirePacket)[] = []
    for await (const ref of refs) {
      if (batch.push(...format(ref)) >= BATCH) await this.send(batch.splice(0))
    }
    await this.send(batch)
  }

  /** For a long loop to await, if it gives a promise. */
  yieldIfDue(): Promise<void> | undefined {
    return this.#slicer.due ? this.#slicer.yield() : undefined
  }
}

/** Runs a hook that may refuse. One that gives false means to, so that must not pass for consent. */
export async function callHook<T>(
  name: string,
  hook: () => T | false | Promise<T | false>,
): Promise<T> {
  const result = await attempt(`the '${name}' hook`, hook)
  if (result === false) throw new GitError('REJECTED', `${name} hook declined`)
  return result
}
