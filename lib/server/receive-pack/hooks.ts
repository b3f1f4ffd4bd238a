// A push's hooks: at each point the function in the options, and then the repository's program.
// See githooks(5).
import { GitError } from '../../errors.js'
import { findHook, type HookPrograms } from '../../hooks/find.js'
import { runHook, type RunHookOptions } from '../../hooks/run.js'
import { zeroId } from '../../object/id.js'
import { formatCommand, type UpdateRequest } from '../../protocol/update-request.js'
import type { Quarantine } from '../../store/repository.js'
import { attempt, ignore } from '../../util/callbacks.js'
import { callHook } from '../session.js'
import type { CommandResults } from './command-results.js'
import type { Push, ReceivedCommand, ReceiveSession } from './options.js'
import { withShallowFile } from './shallow.js'

type Run = Pick<RunHookOptions, 'args' | 'input' | 'env' | 'signal'>

/** Git does not pass its client's `-c` settings to a receive-pack on the same machine. */
const WITHOUT_CLIENT_CONFIG = { GIT_CONFIG_PARAMETERS: undefined, GIT_CONFIG_COUNT: undefined }

export class ReceiveHooks {
  readonly #programs = new Map<string, HookPrograms | undefined>()
  /** The updates that `reference-transaction` has been told of. */
  #transaction: readonly ReceivedCommand[] = []

  constructor(
    private readonly session: ReceiveSession,
    private readonly request: UpdateRequest,
    private readonly results: CommandResults,
    private readonly pack: Push['pack'],
  ) {}

  /** Runs the hooks that may reject commands. `sound` are those whose names and objects passed. */
  async beforeUpdate(quarantine: Quarantine, sound: readonly ReceivedCommand[]): Promise<void> {
    const { session, results } = this
    const push = this.#describe(quarantine)
    await withShallowFile(session, quarantine, this.request.shallow, async (shallowFile) => {
      const env = { ...quarantine.environment, GIT_SHALLOW_FILE: shallowFile }
      const guarded = { env, signal: session.wire.signal }
      await this.#preReceive(push, sound, guarded)
      await this.#update(push, guarded)
      this.#transaction = results.updates
      for (const state of ['preparing', 'prepared']) {
        if (await this.#runTransaction(state, results.updates, guarded)) continue
        this.#say(`error: the reference-transaction hook declined in the '${state}' state`)
        await results.check(() => 'reference-transaction hook declined')
      }
    })
  }

  /** Runs those that are told the outcome. Nothing that the client does can stop them. */
  async afterUpdate(): Promise<void> {
    const { session, results } = this
    if (results.accepted.length === 0) {
      await this.#runTransaction('aborted', this.#transaction)
      return
    }
    await this.#runTransaction('committed', results.updates)
    try {
      const push = this.#describe(session.repo)
      await attempt("the 'postReceive' hook", () => session.options.postReceive?.(push))
    } finally {
      // Deleting a ref that did not exist succeeds, but changes nothing.
      const changed = results.accepted.filter(({ from, to }) => (from ?? to) !== null)
      await this.#run('post-receive', changed, { env: this.#pushOptions() })
      await this.#run('post-update', changed, {
        args: changed.map(({ name }) => name),
        input: undefined,
      })
    }
  }

  async #preReceive(push: Push, sound: readonly ReceivedCommand[], guarded: Run): Promise<void> {
    const { session, results } = this
    const { preReceive } = session.options
    const allowed = new Set(results.accepted)
    if (preReceive && allowed.size > 0) {
      const reason = await refusalOf('preReceive', () => preReceive(push))
      await results.check(() => reason)
    }
    if (!this.#find('pre-receive')) return
    // Git applies its rules after this hook, which may refuse a push for a command that they deny.
    const standing = new Set(results.accepted)
    const commands = sound.filter((command) => standing.has(command) || !allowed.has(command))
    const env = { ...guarded.env, ...this.#pushOptions() }
    if (await this.#run('pre-receive', commands, { ...guarded, env })) return
    await results.check(() => 'pre-receive hook declined')
  }

  async #update(push: Push, guarded: Run): Promise<void> {
    const { session, results } = this
    const { update } = session.options
    if (update) await results.check((command) => refusalOf('update', () => update(command, push)))
    const programs = this.#find('update')
    if (!programs) return
    const zero = zeroId(session.repo.objectFormat)
    const deletionsFirst = (a: ReceivedCommand, b: ReceivedCommand): number =>
      Number(a.to !== null) - Number(b.to !== null)
    const { updates, isAtomic } = results
    for (const { name, from, to } of isAtomic ? updates : updates.toSorted(deletionsFirst)) {
      const args = [name, from ?? zero, to ?? zero]
      if (await this.#spawn(programs, { ...guarded, args })) continue
      this.#say(`error: hook declined to update ${name}`)
      results.reject({ name }, 'hook declined')
      if (isAtomic) return
    }
  }

  #describe(repo: Push['repo']): Push {
    const { results, pack } = this
    return {
      ...this.session.context,
      repo,
      pack,
      pushOptions: this.request.pushOptions,
      atomic: results.isAtomic,
      reject: (command, reason) => results.reject(command, reason),
      get commands() {
        return results.accepted
      },
    }
  }

  #pushOptions(): Record<string, string> {
    const { pushOptions } = this.request
    const env: Record<string, string> = { GIT_PUSH_OPTION_COUNT: String(pushOptions.length) }
    for (const [at, option] of pushOptions.entries()) env[`GIT_PUSH_OPTION_${at}`] = option
    return env
  }

  #say(text: string): void {
    this.session.sideBand.progress(`${text}\n`)
  }

  /** Looks once for each hook, so that the hint about one that is not executable is given once. */
  #find(name: string): HookPrograms | undefined {
    if (!this.#programs.has(name)) {
      const onIgnored = (hint: string): void => this.#say(hint)
      this.#programs.set(name, findHook(this.session.repo, name, { onIgnored }))
    }
    return this.#programs.get(name)
  }

  #runTransaction(
    state: string,
    commands: readonly ReceivedCommand[],
    run?: Run,
  ): Promise<boolean> {
    return this.#run('reference-transaction', commands, { ...run, args: [state] })
  }

  /** Runs a hook's programs with `commands` as their input, unless there are none of either. */
  async #run(name: string, commands: readonly ReceivedCommand[], run: Run): Promise<boolean> {
    const { objectFormat } = this.session.repo
    const programs = commands.length > 0 && this.#find(name)
    if (!programs) return true
    function* lines(): Iterator<string> {
      for (const command of commands) yield formatCommand(command, objectFormat)
    }
    return this.#spawn(programs, { input: { [Symbol.iterator]: lines }, ...run })
  }

  #spawn(programs: HookPrograms, run: Run): Promise<boolean> {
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

/** The reason that a hook gives, if it refuses. */
async function refusalOf(name: string, hook: () => unknown): Promise<string | undefined> {
  try {
    await callHook(name, hook)
    return undefined
  } catch (error) {
    if (error instanceof GitError && error.code === 'REJECTED') return error.message
    throw error
  }
}
