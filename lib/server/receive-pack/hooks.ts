// A push's hooks: at each point the function in the options, and then the repository's program.
// See githooks(5).
import { GitError } from '../../errors.js'
import { zeroId } from '../../object/id.js'
import type { Quarantine } from '../../store/repository.js'
import { attempt, ignore } from '../../util/callbacks.js'
import { formatCommand, type UpdateRequest } from '../../protocol/update-request.js'
import { guard } from '../call-hook.js'
import { findHook, type HookPrograms } from '../../hooks/find.js'
import { type HookRun, runHook } from '../../hooks/run.js'
import type { Push } from './options.js'
import { withShallowFile } from './shallow.js'
import type { ReceiveSession, Update, Verdicts } from './command-results.js'

type Run = Pick<HookRun, 'args' | 'input' | 'env' | 'signal'>

/** Git does not pass its client's `-c` settings to a receive-pack on the same machine. */
const WITHOUT_CLIENT_CONFIG = { GIT_CONFIG_PARAMETERS: undefined, GIT_CONFIG_COUNT: undefined }

export class Hooks {
  readonly #programs = new Map<string, HookPrograms | undefined>()
  /** The updates that `reference-transaction` has been told of. */
  #transaction: readonly Update[] = []

  constructor(
    private readonly session: ReceiveSession,
    private readonly request: UpdateRequest,
    private readonly verdicts: Verdicts,
    private readonly pack: Push['pack'],
  ) {}

  /** Runs the hooks that may reject commands. `sound` are those whose names and objects passed. */
  async before(quarantine: Quarantine, sound: readonly Update[]): Promise<void> {
    const { session, verdicts } = this
    const push = this.#describe(quarantine)
    await withShallowFile(session, quarantine, this.request.shallow, async (shallowFile) => {
      const env = { ...quarantine.environment, GIT_SHALLOW_FILE: shallowFile }
      const guarded = { env, signal: session.wire.signal }
      await this.#preReceive(push, sound, guarded)
      await this.#update(push, guarded)
      this.#transaction = verdicts.updates
      for (const state of ['preparing', 'prepared']) {
        if (await this.#runTransaction(state, verdicts.updates, guarded)) continue
        this.#say(`error: the reference-transaction hook declined in the '${state}' state`)
        await verdicts.check(() => 'reference-transaction hook declined')
      }
    })
  }

  /** Runs those that are told the outcome. Nothing that the client does can stop them. */
  async after(): Promise<void> {
    const { session, verdicts } = this
    if (verdicts.standing.length === 0) {
      await this.#runTransaction('aborted', this.#transaction)
      return
    }
    await this.#runTransaction('committed', verdicts.updates)
    try {
      const push = this.#describe(session.repo)
      await attempt("the 'postReceive' hook", () => session.options.postReceive?.(push))
    } finally {
      // Deleting a ref that did not exist succeeds, but changes nothing.
      const changed = verdicts.standing.filter(({ from, to }) => (from ?? to) !== null)
      await this.#run('post-receive', changed, { env: this.#pushOptions() })
      await this.#run('post-update', changed, {
        args: changed.map(({ name }) => name),
        input: undefined,
      })
    }
  }

  async #preReceive(push: Push, sound: readonly Update[], guarded: Run): Promise<void> {
    const { session, verdicts } = this
    const { preReceive } = session.options
    const allowed = new Set(verdicts.standing)
    if (preReceive && allowed.size > 0) {
      const reason = await refusalOf('preReceive', () => preReceive(push))
      await verdicts.check(() => reason)
    }
    if (!this.#find('pre-receive')) return
    // Git applies its rules after this hook, which may refuse a push for a command that they deny.
    const standing = new Set(verdicts.standing)
    const commands = sound.filter((command) => standing.has(command) || !allowed.has(command))
    const env = { ...guarded.env, ...this.#pushOptions() }
    if (await this.#run('pre-receive', commands, { ...guarded, env })) return
    await verdicts.check(() => 'pre-receive hook declined')
  }

  async #update(push: Push, guarded: Run): Promise<void> {
    const { session, verdicts } = this
    const { update } = session.options
    if (update) await verdicts.check((command) => refusalOf('update', () => update(command, push)))
    const programs = this.#find('update')
    if (!programs) return
    const zero = zeroId(session.repo.objectFormat)
    const deletionsFirst = (a: Update, b: Update): number =>
      Number(a.to !== null) - Number(b.to !== null)
    const { updates, isAtomic } = verdicts
    for (const { name, from, to } of isAtomic ? updates : updates.toSorted(deletionsFirst)) {
      const args = [name, from ?? zero, to ?? zero]
      if (await this.#spawn(programs, { ...guarded, args })) continue
      this.#say(`error: hook declined to update ${name}`)
      verdicts.reject({ name }, 'hook declined')
      if (isAtomic) return
    }
  }

  #describe(repo: Push['repo']): Push {
    const { verdicts, pack } = this
    return {
      ...this.session.context,
      repo,
      pack,
      pushOptions: this.request.pushOptions,
      atomic: verdicts.isAtomic,
      reject: (command, reason) => verdicts.reject(command, reason),
      get commands() {
        return verdicts.standing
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
    this.session.channel.say(`${text}\n`)
  }

  /** Looks once for each hook, so that the hint about one that is not executable is given once. */
  #find(name: string): HookPrograms | undefined {
    if (!this.#programs.has(name)) {
      const onIgnored = (hint: string): void => this.#say(hint)
      this.#programs.set(name, findHook(this.session.repo, name, { onIgnored }))
    }
    return this.#programs.get(name)
  }

  #runTransaction(state: string, commands: readonly Update[], run?: Run): Promise<boolean> {
    return this.#run('reference-transaction', commands, { ...run, args: [state] })
  }

  /** Runs a hook's programs with `commands` as their input, unless there are none of either. */
  async #run(name: string, commands: readonly Update[], run: Run): Promise<boolean> {
    const { objectFormat } = this.session.repo
    const programs = commands.length > 0 && this.#find(name)
    if (!programs) return true
    function* lines(): Iterator<string> {
      for (const command of commands) yield formatCommand(command, objectFormat)
    }
    return this.#spawn(programs, { input: { [Symbol.iterator]: lines }, ...run })
  }

  #spawn(programs: HookPrograms, run: Run): Promise<boolean> {
    const { repo, options, channel, wire } = this.session
    const inherited = options.isLocal ? WITHOUT_CLIENT_CONFIG : {}
    return runHook(programs, {
      ...run,
      cwd: repo.path ?? '.',
      env: { ...inherited, ...options.hookEnv, ...run.env, GIT_DIR: '.' },
      output: (data) =>
        wire.signal.aborted || channel.say(data) ? undefined : wire.drain().catch(ignore),
    })
  }
}

/** The reason that a hook gives, if it refuses. */
async function refusalOf(name: string, hook: () => unknown): Promise<string | undefined> {
  try {
    await guard(name, hook)
    return undefined
  } catch (error) {
    if (error instanceof GitError && error.code === 'REJECTED') return error.message
    throw error
  }
}
