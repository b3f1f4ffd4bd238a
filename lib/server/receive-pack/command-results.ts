import type { Status } from '../../object/ref.js'
import type { ReceivedCommand, ReceiveSession } from './options.js'

/** A push's commands, and the reason for each rejected one. Only the first reason is kept. */
export class CommandResults {
  readonly #reasons = new Map<string, string>()
  /** For each command that duplicates another through a symbolic ref, the name of the other. */
  readonly #aliasTargets = new Map<string, string>()

  constructor(
    private readonly session: ReceiveSession,
    private readonly all: readonly ReceivedCommand[],
    readonly isAtomic: boolean,
  ) {}

  /** The commands not rejected so far. In an atomic push, one rejection rejects them all. */
  get accepted(): readonly ReceivedCommand[] {
    if (this.#reasons.size === 0) return this.all
    return this.isAtomic ? [] : this.all.filter(({ name }) => this.#reasonOf(name) === undefined)
  }

  /** The accepted commands without the aliases: the ref updates to perform. */
  get updates(): readonly ReceivedCommand[] {
    const { accepted } = this
    if (this.#aliasTargets.size === 0) return accepted
    return accepted.filter(({ name }) => !this.#aliasTargets.has(name))
  }

  /** Makes `alias` share the result of `target`. */
  addAlias(alias: ReceivedCommand, target: ReceivedCommand): void {
    this.#aliasTargets.set(alias.name, target.name)
  }

  #reasonOf(name: string): string | undefined {
    return this.#reasons.get(name) ?? this.#reasons.get(this.#aliasTargets.get(name) ?? name)
  }

  reject({ name }: { name: string }, reason: string): void {
    if (!this.#reasons.has(name)) this.#reasons.set(name, reason)
  }

  /** Rejects each accepted command for which `findReason` returns a reason. */
  async check(
    findReason: (command: ReceivedCommand) => Promise<string | undefined> | string | undefined,
  ): Promise<void> {
    for (const command of this.accepted) {
      const reason = this.#reasons.has(command.name) ? undefined : await findReason(command)
      if (reason !== undefined) this.reject(command, reason)
      await this.session.yieldIfDue()
    }
  }

  *statuses(): Iterable<Status> {
    const atomicReason = this.isAtomic && this.#reasons.size > 0 ? 'atomic push failure' : undefined
    for (const { name } of this.all) {
      const reason = this.#reasonOf(name) ?? atomicReason
      yield { name, ok: reason === undefined, reason }
    }
  }
}
