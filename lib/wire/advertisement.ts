import { checkLimit, type LimitOptions, type Limits, limitsOf } from '../limits.js'
import { isZeroId, type ObjectFormat, zeroId } from '../object/id.js'
import { isWellFormedName, type Ref } from '../object/ref.js'
import type { Transform } from '../stream/classes.js'
import { converter } from '../stream/converter.js'
import { Capabilities } from './capabilities.js'
import { parseId } from './ids.js'
import {
  checkField,
  FLUSH,
  hungUp,
  isWirePacket,
  line,
  type Packet,
  type ProtocolVersion,
  textOf,
  throwIfErrorLine,
  unexpected,
  type WirePacket,
} from './packet.js'

/** All that a server says of itself, besides its refs. */
export interface Advertisement {
  version: ProtocolVersion
  capabilities: readonly string[]
  objectFormat: ObjectFormat
  /** Commits whose parents the server lacks. */
  shallow: string[]
  /** Objects that the server has, though under no ref of its own. */
  haves: string[]
  /** The branch that HEAD names, when that branch does not exist yet. */
  unborn?: string
}

export const ADVERTISEMENT = 'the ref advertisement'
const PEELED = '^{}'

/** Reads a server's first message, in any version. Like git, it passes over ill-formed ref names. */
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

  /** Gives the ref that this line shows to be complete. */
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
    const [first, name] = [text.slice(0, space), text.slice(space + 1)]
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
    if (!isWellFormedName(name) || isZeroId(hash)) return undefined
    this.#last = { name, hash, commit: null }
    const target = this.#targets.get(name)
    if (target) this.#last.target = target
    return last
  }
}

/** Writes an advertisement in version 0 or 1. A symbolic first ref gets its `symref` capability. */
export class AdvertisementFormatter {
  #started = false

  constructor(private readonly server: Partial<Advertisement>) {}

  ref({ name, hash, commit, target }: Ref): WirePacket[] {
    const packets = this.#entry(
      hash,
      checkField('a ref name', name),
      target && `symref=${name}:${target}`,
    )
    if (commit) packets.push(line(`${commit} ${name}${PEELED}`))
    return packets
  }

  end(): WirePacket[] {
    const { haves = [], shallow = [], objectFormat = 'sha1' } = this.server
    return [
      ...haves.flatMap((id) => this.#entry(id, '.have')),
      ...(this.#started ? [] : this.#entry(zeroId(objectFormat), `capabilities${PEELED}`)),
      ...shallow.map((id) => line(`shallow ${id}`)),
      FLUSH,
    ]
  }

  #entry(id: string, name: string, symref?: string): WirePacket[] {
    if (this.#started) return [line(`${id} ${name}`)]
    this.#started = true
    const { capabilities = [], objectFormat, version } = this.server
    const all = new Set([...capabilities, symref, objectFormat && `object-format=${objectFormat}`])
    const first = line(
      `${id} ${name}\0${checkField('a capability', [...all].filter(Boolean).join(' '))}`,
    )
    return version === 1 ? [line('version 1'), first] : [first]
  }
}

export const advertisement = {
  /** Packets to refs, up to the flush. `server` has the capabilities by the first ref, and the rest by the end. */
  decode(options: LimitOptions = {}): Transform & { readonly server: Advertisement } {
    const parser = new AdvertisementParser(limitsOf(options))
    const stream = converter<Packet, Ref>({
      write(packet, push) {
        if (packet.type === 'failure') throw packet.data
        if (!isWirePacket(packet)) return
        if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
        else if (packet.type !== 'pkt-flush') throw unexpected(packet, ADVERTISEMENT)
        else if (!parser.flush()) return
        const ref = packet.data ? parser.line(textOf(packet.data)) : parser.end()
        if (ref) push(ref)
        if (!packet.data) push(null)
      },
      end() {
        throw hungUp(ADVERTISEMENT)
      },
    })
    return Object.assign(stream, { server: parser.result })
  },

  /** Refs to packets, in version 0 or 1. */
  encode(
    server: Partial<Omit<Advertisement, 'version' | 'unborn'>> & { version?: 0 | 1 } = {},
  ): Transform {
    const formatter = new AdvertisementFormatter(server)
    return converter<Ref, WirePacket>({
      write: (ref, push) => formatter.ref(ref).forEach((packet) => push(packet)),
      end: (push) => formatter.end().forEach((packet) => push(packet)),
    })
  },
}
