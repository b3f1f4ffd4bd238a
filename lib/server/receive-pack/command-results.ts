import type { Status } from '../../object/ref.js'
import type { ReceivedCommand, ReceiveSession } from './options.js'

/** A push's commands, and why those that have fallen did. The first reason given stands. */
export class CommandResults {
  readonly #reasons = new Map<string, string>()
  /** The targets of those commands that only repeat another through a symbolic ref. */
  readonly #targets = new Map<string, string>()

  constructor(
    private readonly session: ReceiveSession,
    private readonly all: readonly ReceivedCommand[],
    readonly isAtomic: boolean,
  ) {}

  /** One rejection leaves nothing of an atomic push. */
  get accepted(): readonly ReceivedCommand[] {
    if (this.#reasons.size === 0) return this.all
    return this.isAtomic ? [] : this.all.filter(({ name }) => this.#reasonOf(name) === undefined)
  }

  /** The standing commands that must be carried out: all but the aliases. */
  get updates(): readonly ReceivedCommand[] {
    const { accepted } = this
    if (this.#targets.size === 0) return accepted
    return accepted.filter(({ name }) => !this.#targets.has(name))
  }

  /** Carrying out `target` carries out `alias` too, and rejecting it rejects both. */
  addAlias(alias: ReceivedCommand, target: ReceivedCommand): void {
    this.#targets.set(alias.name, target.name)
  }

  #reasonOf(name: string): string | undefined {
    return this.#reasons.get(name) ?? this.#reasons.get(this.#targets.get(name) ?? name)
  }

  reject({ name }: { name: string }, reason: string): void {
    if (!this.#reasons.has(name)) this.#reasons.set(name, reason)
  }

  /** Rejects each standing command against which `findFault` gives a reason. */
  async check(
    findFault: (command: ReceivedCommand) => Promise<string | undefined> | string | undefined,
  ): Promise<void> {
    for (const command of this.accepted) {
      const reason = this.#reasons.has(command.name) ? undefined : await findFault(command)
      if (reason !== undefined) this.reject(command, reason)
      await this.session.yieldIfDue()
    }
  }

  *statuses(): Iterable<Status> {
    const shared = this.isAtomic && this.#reasons.size > 0 ? 'atomic push failure' : undefined
    for (const { name } of this.all) {
      const reason = this.#reasonOf(name) ?? shared
      yield { name, ok: reason === undefined, reason }
    }
  }
}
