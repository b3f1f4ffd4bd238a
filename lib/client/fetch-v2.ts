import { checkLimit } from '../limits.js'
import type { Ref } from '../object/ref.js'
import { parseAck } from '../wire/acknowledgment.js'
import { formatCommandRequest } from '../wire/command-request.js'
import { type FetchRequest, formatFetchArguments, formatHaves } from '../wire/fetch-request.js'
import { formatLsRefs, parseListedRef } from '../wire/ls-refs.js'
import { unexpected } from '../wire/packet.js'
import { readShallowUpdate, type ShallowUpdate } from '../wire/shallow-update.js'
import type { Negotiator } from './negotiator.js'
import type { Session } from './session.js'

const MAX_WINDOW = 16_384

/** The two commands of protocol version 2. */
export class CommandsV2 {
  constructor(
    private readonly session: Session,
    private readonly capabilities: readonly string[],
  ) {}

  async listRefs(
    wanted: readonly string[],
    onRef: (ref: Ref) => Promise<void> | undefined,
  ): Promise<void> {
    const { wire, server, offered } = this.session
    offered.require('ls-refs', 'listing refs')
    // Prefixes only save work, and a server may refuse too many.
    const prefixes = wanted.length < wire.limits.refPrefixes ? wanted : []
    const unborn = offered.features('ls-refs').has('unborn')
    await this.#request('ls-refs', formatLsRefs({ prefixes, peel: true, symrefs: true, unborn }))

    let count = 0
    const end = await wire.readSection('the list of refs', (text) => {
      checkLimit(wire.limits, 'refs', ++count, 'refs in the list')
      const ref = parseListedRef(text, server.objectFormat)
      if (ref?.hash) return onRef(ref)
      if (ref?.name === 'HEAD') server.unborn = ref.target
      return undefined
    })
    if (end !== 'pkt-flush') throw unexpected(end, 'a flush after the refs')
  }

  /** Negotiates up to the first byte of the pack. Refs wanted by name are brought up to date. */
  async negotiate(
    request: FetchRequest,
    negotiator: Negotiator,
    named: Iterable<Ref>,
  ): Promise<ShallowUpdate> {
    const { wire, server, offered } = this.session
    offered.require('fetch', 'fetching')
    for (;;) {
      await this.session.startRequest()
      const { haves, last } = await negotiator.nextRound(MAX_WINDOW)
      await this.#request('fetch', [
        ...formatFetchArguments(request),
        ...formatHaves([...negotiator.common, ...haves]),
        ...(last ? ['done'] : []),
      ])
      if (last || (await this.#readAcknowledgments(negotiator))) break
    }

    let update: ShallowUpdate = { shallow: [], unshallow: [] }
    let section = await wire.readLine('the pack')
    if (section === 'acknowledgments') {
      // The specification forbids this after `done`, but some servers send it.
      await wire.readSection(section, () => undefined)
      section = await wire.readLine('the pack')
    }
    const seen = new Set<string>()
    for (; section !== 'packfile'; section = await wire.readLine('the pack')) {
      if (seen.has(section)) throw unexpected(section, "'packfile'")
      seen.add(section)
      if (section === 'shallow-info') update = await readShallowUpdate(wire, server.objectFormat)
      else if (section === 'wanted-refs') await this.#readWantedRefs(named)
      else throw unexpected(section, "'packfile'")
    }
    return update
  }

  #request(command: string, args: Iterable<string>): Promise<void> {
    return this.session.request(formatCommandRequest(command, this.capabilities, args))
  }

  /** Tells whether the pack follows. */
  async #readAcknowledgments(negotiator: Negotiator): Promise<boolean> {
    const { wire, server } = this.session
    const header = await wire.readLine('acknowledgments')
    if (header !== 'acknowledgments') throw unexpected(header, "'acknowledgments'")
    const end = await wire.readSection(header, (text) => {
      const ack = text === 'ready' ? null : parseAck(text, server.objectFormat)
      return ack ? negotiator.acknowledge(ack.id) : undefined
    })
    return end === 'pkt-delim'
  }

  async #readWantedRefs(named: Iterable<Ref>): Promise<void> {
    const { wire, server } = this.session
    const asked = new Map([...named].map((ref) => [ref.name, ref]))
    await wire.readSection('the wanted refs', (text) => {
      const sent = parseListedRef(text, server.objectFormat)
      const ref = sent && asked.get(sent.name)
      if (!ref || !sent.hash) throw unexpected(text, 'a ref that we asked for')
      if (ref.hash !== sent.hash) Object.assign(ref, { hash: sent.hash, commit: null })
    })
  }
}
