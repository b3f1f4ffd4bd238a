// A server's first message. See gitprotocol-pack(5), "Reference Discovery".
import { GitError } from '../errors.js'
import { checkLimit, type Limits, limitsOf } from '../limits.js'
import { isZeroId, zeroId } from '../object/id.js'
import { isWellFormedName, type Ref } from '../object/ref.js'
import type { TransformOf } from '../util/types.js'
import { Capabilities, formatCapabilities } from './capabilities.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  type Advertisement,
  checkField,
  checkVersion,
  FLUSH,
  lineOrFlush,
  type Message,
  parseId,
  unexpected,
  type WirePacket,
} from './packet.js'

export type { Advertisement }

export const ADVERTISEMENT = 'the ref advertisement'
const PEELED = '^{}'

/** Reads a server's first message, in any version. Like git, it skips ill-formed ref names. */
export class AdvertisementParser {
  readonly result: Advertisement = {
    version: 0,
    capabilities: [],
    objectFormat: 'sha1',
    shallow: [],
    haves: [],
  }
  #state: 'start' | 'service' | 'version' | 'first-ref' | 'refs' | 'capabilities' = 'start'
  #targets = new Map<string, string>()
  /** Held back, since the next line may peel it. */
  #last?: Ref
  #count = 0

  constructor(private readonly limits: Limits) {}

  /** Returns the previous ref, once this line shows that it is complete. */
  line(text: string): Ref | undefined {
    const state = this.#state
    if (state === 'refs') return this.#ref(text)
    if (state === 'capabilities') this.#setCapabilities([...this.result.capabilities, text])
    else if (state === 'start' && text.startsWith('# service=')) this.#state = 'service'
    else if ((state === 'start' || state === 'version') && text.startsWith('version '))
      this.#version(text)
    else if (state !== 'service') return this.#firstRef(text)
    return undefined
  }

  /** At a flush: whether the advertisement is over. HTTP's `# service=` header has a flush of its own. */
  flush(): boolean {
    if (this.#state !== 'service') return true
    this.#state = 'version'
    return false
  }

  /** The last ref, once the advertisement is over. */
  end(): Ref | undefined {
    return this.#last
  }

  #version(text: string): void {
    if (text !== 'version 1' && text !== 'version 2')
      throw unexpected(text, 'protocol version 1 or 2')
    this.result.version = text === 'version 1' ? 1 : 2
    this.#state = text === 'version 1' ? 'first-ref' : 'capabilities'
  }

  #setCapabilities(list: readonly string[]): void {
    checkLimit(this.limits, 'options', list.length, 'capabilities')
    this.result.capabilities = list
    this.result.objectFormat = new Capabilities(list).objectFormat
  }

  #firstRef(text: string): Ref | undefined {
    const [ref, list = ''] = text.split('\0')
    const capabilities = Capabilities.parse(list)
    this.#setCapabilities(capabilities.list)
    for (const symref of capabilities.values('symref')) {
      const [name, target = ''] = symref.split(':')
      if (isWellFormedName(target)) this.#targets.set(name, target)
    }
    this.#state = 'refs'
    return this.#ref(ref)
  }

  #ref(text: string): Ref | undefined {
    const { result, limits } = this
    const space = text.indexOf(' ')
    if (space < 0) throw unexpected(text, 'an id and a ref name')
    // Some servers repeat their capabilities on later lines. As in git, those are ignored.
    const nul = text.indexOf('\0', space)
    const first = text.slice(0, space)
    const name = text.slice(space + 1, nul < 0 ? undefined : nul)
    if (first === 'shallow') {
      checkLimit(
        limits,
        'shallows',
        result.shallow.push(parseId(name, result.objectFormat)),
        'shallow commits',
      )
      return undefined
    }
    const hash = parseId(first, result.objectFormat)
    const last = this.#last
    if (name.endsWith(PEELED) && last?.name === name.slice(0, -PEELED.length)) {
      last.commit = hash
      return undefined
    }
    checkLimit(limits, 'refs', ++this.#count, 'refs in the advertisement')
    if (name === '.have') result.haves.push(hash)
    if (!isWellFormedName(name) || isZeroId(hash)) {
      // These are not refs: an alternate's tip, a stray peeled id, an empty repository's line.
      if (name !== '.have' && !name.endsWith(PEELED)) countSkippedRef(result)
      return undefined
    }
    this.#last = { name, hash, commit: null }
    const target = this.#targets.get(name)
    if (target) this.#last.target = target
    return last
  }
}

/** A listing that lacks a ref must not be taken to say that the ref is gone. */
export function countSkippedRef(server: Pick<Advertisement, 'skippedRefs'>): void {
  server.skippedRefs = (server.skippedRefs ?? 0) + 1
}

/** Writes an advertisement in version 0 or 1. A symbolic first ref gets its `symref` capability. */
export class AdvertisementFormatter {
  #started = false

  constructor(private readonly server: Partial<Advertisement>) {}

  /** The name must have no newline or NUL. */
  ref({ name, hash, commit, target }: Ref): string[] {
    const lines = this.#entry(hash, name, target && `symref=${name}:${target}`)
    if (commit) lines.push(`${commit} ${name}${PEELED}`)
    return lines
  }

  end(): Message {
    const { haves = [], shallow = [], objectFormat = 'sha1' } = this.server
    return [
      ...haves.flatMap((id) => this.#entry(id, '.have')),
      ...(this.#started ? [] : this.#entry(zeroId(objectFormat), `capabilities${PEELED}`)),
      ...shallow.map((id) => `shallow ${id}`),
      FLUSH,
    ]
  }

  #entry(id: string, name: string, symref?: string): string[] {
    if (this.#started) return [`${id} ${name}`]
    this.#started = true
    const { capabilities = [], objectFormat, version } = this.server
    const all = new Set([...capabilities, symref, objectFormat && `object-format=${objectFormat}`])
    const first = `${id} ${name}\0${checkField('a capability', [...all].filter(Boolean).join(' '))}`
    return version === 1 ? ['version 1', first] : [first]
  }
}

/**
 * Returns a stream that turns packets into refs, up to the flush. `server` has the capabilities by
 * the first ref, and the rest by the end. In version 2 there are only capabilities. It fails with
 * `PROTOCOL_ERROR`, `REMOTE_ERROR` or `LIMIT_EXCEEDED`.
 *
 * @example
 * const refs = await socket.pipe(pktLine.decode()).pipe(advertisement.decode()).toArray()
 */
export function decodeAdvertisement(options: DecodeOptions = {}): TransformOf<Ref> & {
  /** What the server advertised besides its refs. It is complete when the stream ends. */
  readonly server: Advertisement
} {
  const parser = new AdvertisementParser(limitsOf(options))
  const decoder = messageDecoder<Ref>(ADVERTISEMENT, options, (packet, push) => {
    const text = lineOrFlush(packet, ADVERTISEMENT)
    if (text === null && !parser.flush()) return
    const ref = text === null ? parser.end() : parser.line(text)
    if (ref) push(ref)
    if (text === null) push(null)
  })
  return Object.assign(decoder, { server: parser.result })
}

/**
 * Returns a stream that turns refs into packets. `server` is read at the first ref, so it may be a
 * decoder's `server`. Version 2 advertises only capabilities, so there a ref is an `INVALID_ARGUMENT`.
 *
 * @example
 * refs.pipe(advertisement.encode({ capabilities: ['ofs-delta'] })).pipe(pktLine.encode()).pipe(socket)
 */
export function encodeAdvertisement(server: Partial<Advertisement> = {}): TransformOf<WirePacket> {
  checkVersion(server.version)
  const formatter = new AdvertisementFormatter(server)
  return messageEncoder<Ref>({
    item(ref) {
      checkField('a ref name', ref.name)
      if (server.version !== 2) return formatter.ref(ref)
      const advice = 'send them with lsRefs.encode(), when the client asks'
      throw new GitError('INVALID_ARGUMENT', `a version 2 advertisement has no refs; ${advice}`)
    },
    end() {
      if (server.version !== 2) return formatter.end()
      const format = server.objectFormat === 'sha256' ? ['object-format=sha256'] : []
      return formatCapabilities(new Set([...(server.capabilities ?? []), ...format]))
    },
  })
}
