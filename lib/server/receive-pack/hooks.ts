// Runs a push's hooks. At each step the callback in the options runs first, and then the
// repository's executable hook. See githooks(5).
import { GitError } from '../../errors.js'
import { findHook, type HookPrograms } from '../../hooks/find.js'
import { runHook, type RunHookOptions } from '../../hooks/run.js'
import type { IndexPackResult } from '../../index-pack/index-pack.js'
import { zeroId } from '../../object/id.js'
import { formatCommand, type UpdateRequest } from '../../protocol/update-request.js'
import type { Quarantine, Repository } from '../../store/repository.js'
import { attempt, ignore } from '../../util/callbacks.js'
import { checkArgument } from '../../util/check-options.js'
import { Readable } from '../../util/classes.js'
import { callHook } from '../session.js'
import type { CommandResults } from './command-results.js'
import { NewCommits } from './new-commits.js'
import type { ReceivedCommand, ReceivedPush, ReceiveSession } from './options.js'
import { withShallowFile } from './shallow.js'

type RunOptions = Pick<RunHookOptions, 'args' | 'input' | 'env' | 'signal'>

/** Git does not pass its client's `-c` settings to a receive-pack on the same machine. */
const WITHOUT_CLIENT_CONFIG = { GIT_CONFIG_PARAMETERS: undefined, GIT_CONFIG_COUNT: undefined }

export class ReceiveHooks {
  readonly #programs = new Map<string, HookPrograms | undefined>()
  readonly #newCommits: NewCommits
  /** The updates passed to `reference-transaction`, kept for its `aborted` state. */
  #transaction: readonly ReceivedCommand[] = []

  constructor(
    private readonly session: ReceiveSession,
    private readonly request: UpdateRequest,
    private readonly results: CommandResults,
    private readonly pack: IndexPackResult,
    shallowRoots: readonly string[],
  ) {
    this.#newCommits = new NewCommits(results, pack, shallowRoots)
  }

  /** Runs the hooks that can reject commands. `valid` passed the name and object checks. */
  async beforeUpdate(quarantine: Quarantine, valid: readonly ReceivedCommand[]): Promise<void> {
    const { session, results } = this
    const push = this.#createPush(quarantine, session.wire.signal)
    await withShallowFile(session, quarantine, this.request.shallow, async (shallowFile) => {
      const env = { ...quarantine.environment, GIT_SHALLOW_FILE: shallowFile }
      const runOptions = { env, signal: session.wire.signal }
      await this.#preReceive(push, valid, runOptions)
      await this.#update(push, runOptions)
      this.#transaction = results.updates
      for (const state of ['preparing', 'prepared']) {
        if (await this.#runTransaction(state, results.updates, runOptions)) continue
        this.#sendLine(`error: the reference-transaction hook declined in the '${state}' state`)
        await results.check(() => 'reference-transaction hook declined')
      }
    })
  }

  /** Runs the hooks that receive the result. They run even if the client has disconnected. */
  async afterUpdate(): Promise<void> {
    const { session, results } = this
    if (results.accepted.length === 0) {
      await this.#runTransaction('aborted', this.#transaction)
      return
    }
    await this.#runTransaction('committed', results.updates)
    try {
      const push = this.#createPush(session.repo)
      await attempt("the 'postReceive' hook", () => session.options.postReceive?.(push))
    } finally {
      // Deleting a ref that did not exist succeeds, but changes nothing.
      const changed = results.accepted.filter(({ from, to }) => (from ?? to) !== null)
      await this.#run('post-receive', changed, { env: this.#pushOptionsEnv() })
      await this.#run('post-update', changed, {
        args: changed.map(({ name }) => name),
        input: undefined,
      })
    }
  }

  async #preReceive(
    push: ReceivedPush,
    valid: readonly ReceivedCommand[],
    runOptions: RunOptions,
  ): Promise<void> {
    const { session, results } = this
    const { preReceive } = session.options
    const allowed = new Set(results.accepted)
    if (preReceive && allowed.size > 0) {
      const reason = await rejectionReason('preReceive', () => preReceive(push))
      await results.check(() => reason)
    }
    if (!this.#find('pre-receive')) return
    // Git applies the deny rules after this hook, so its input includes the commands they deny.
    const stillAccepted = new Set(results.accepted)
    const commands = valid.filter((command) => stillAccepted.has(command) || !allowed.has(command))
    const env = { ...runOptions.env, ...this.#pushOptionsEnv() }
    if (await this.#run('pre-receive', commands, { ...runOptions, env })) return
    await results.check(() => 'pre-receive hook declined')
  }

  async #update(push: ReceivedPush, runOptions: RunOptions): Promise<void> {
    const { session, results } = this
    const { update } = session.options
    if (update)
      await results.check((command) => rejectionReason('update', () => update(command, push)))
    const programs = this.#find('update')
    if (!programs) return
    const zero = zeroId(session.repo.objectFormat)
    const deletionsFirst = (a: ReceivedCommand, b: ReceivedCommand): number =>
      Number(a.to !== null) - Number(b.to !== null)
    const { updates, isAtomic } = results
    for (const { name, from, to } of isAtomic ? updates : updates.toSorted(deletionsFirst)) {
      const args = [name, from ?? zero, to ?? zero]
      if (await this.#spawn(programs, { ...runOptions, args })) continue
      this.#sendLine(`error: hook declined to update ${name}`)
      results.reject({ name }, 'hook declined')
      if (isAtomic) return
    }
  }

  /** `signal` stops the listing of commits. */
  #createPush(repo: Repository, signal?: AbortSignal): ReceivedPush {
    const { results, pack } = this
    const walkOptions = { ...this.session.walkOptions, signal }
    return {
      ...this.session.context,
      repo,
      pack: { objects: pack.objects, bytes: pack.bytes },
      pushOptions: this.request.pushOptions,
      atomic: results.isAtomic,
      reject: (command, reason) => results.reject(command, reason),
      commits: (command) => {
        checkArgument('the command', command, 'object')
        if (command.to !== null) checkArgument("the command's 'to'", command.to, 'string')
        return Readable.from(this.#newCommits.list(repo, command.to, walkOptions))
      },
      get commands() {
        return results.accepted
      },
    }
  }

  #pushOptionsEnv(): Record<string, string> {
    const { pushOptions } = this.request
    const env: Record<string, string> = { GIT_PUSH_OPTION_COUNT: String(pushOptions.length) }
    for (const [at, option] of pushOptions.entries()) env[`GIT_PUSH_OPTION_${at}`] = option
    return env
  }

  #sendLine(text: string): void {
    this.session.sideBand.progress(`${text}\n`)
  }

  /** Caches the lookup, so that the hint about a non-executable hook is sent only once. */
  #find(name: string): HookPrograms | undefined {
    if (!this.#programs.has(name)) {
      const onIgnored = (hint: string): void => this.#sendLine(hint)
      this.#programs.set(name, findHook(this.session.repo, name, { onIgnored }))
    }
    return this.#programs.get(name)
  }

  #runTransaction(
    state: string,
    commands: readonly ReceivedCommand[],
    run?: RunOptions,
  ): Promise<boolean> {
    return this.#run('reference-transaction', commands, { ...run, args: [state] })
  }

  /**
   * Runs a hook with `commands` as its input. Returns true if it passed or there was nothing to
   * run.
   */
  async #run(
    name: string,
    commands: readonly ReceivedCommand[],
    run: RunOptions,
  ): Promise<boolean> {
    const { objectFormat } = this.session.repo
    const programs = commands.length > 0 && this.#find(name)
    if (!programs) return true
    function* lines(): Iterator<string> {
      for (const command of commands) yield formatCommand(command, objectFormat)
    }
    return this.#spawn(programs, { input: { [Symbol.iterator]: lines }, ...run })
  }

  #spawn(programs: HookPrograms, run: RunOptions): Promise<boolean> {
    const { repo, options, sideBand, wire } = this.session
    const inherited = options.isLocal ? WITHOUT_CLIENT_CONFIG : {}
    return runHook(programs, {
      ...run,
      cwd: repo.path ?? '.',
      env: { ...inherited, ...options.hookEnv, ...run.env, GIT_DIR: '.' },
      output: (data) =>
        wire.signal.aborted || sideBand.progress(data) ? undefined : wire.drain().catch(ignore),
    })
  }
}

/** Runs a callback hook. Returns its reason if it refuses. */
async function rejectionReason(name: string, hook: () => unknown): Promise<string | undefined> {
  try {
    await callHook(name, hook)
    return undefined
  } catch (error) {
    if (error instanceof GitError && error.code === 'REJECTED') return error.message
    throw error
  }
}
