// A push's hooks: at each point the function in the options, and then the repository's program.
import { GitError } from '../../errors.js'
import { zeroId } from '../../object/id.js'
import type { Quarantine } from '../../store/repository.js'
import { attempt, ignore } from '../../stream/callbacks.js'
import { formatCommand, type UpdateRequest } from '../../wire/update-request.js'
import { guard } from '../guard.js'
import { findHook, type HookPrograms } from '../hook-list.js'
import { type HookRun, runHook } from '../hook-program.js'
import type { Push } from './options.js'
import type { ReceiveSession, Verdicts } from './verdicts.js'

export class Hooks {
  constructor(
    private readonly session: ReceiveSession,
    private readonly request: UpdateRequest,
    private readonly verdicts: Verdicts,
    private readonly pack: Push['pack'],
  ) {}

  /** Runs the hooks that may reject commands. */
  async before(quarantine: Quarantine): Promise<void> {
    const { session, verdicts } = this
    const { preReceive, update } = session.options
    const push = this.#describe(quarantine)
    const guarded = { env: quarantine.environment, signal: session.wire.signal }
    const rejectAll = (reason: string | undefined): Promise<void> => verdicts.check(() => reason)

    if (preReceive && verdicts.standing.length > 0) {
      await rejectAll(await refusalOf('preReceive', () => preReceive(push)))
    }
    if (!(await this.#run('pre-receive', guarded))) await rejectAll('pre-receive hook declined')

    if (update) await verdicts.check((command) => refusalOf('update', () => update(command, push)))
    const program = findHook(session.repo, 'update')
    if (program) {
      const zero = zeroId(session.repo.objectFormat)
      await verdicts.check(async ({ name, from, to }) => {
        const args = [name, from ?? zero, to ?? zero]
        return (await this.#spawn(program, { ...guarded, args })) ? undefined : 'hook declined'
      })
    }
    if (!(await this.#run('reference-transaction', { ...guarded, args: ['prepared'] }))) {
      await rejectAll('reference-transaction hook declined')
    }
  }

  /** Runs those that hear of the refs that moved. Nothing that the client does can stop them. */
  async after(): Promise<void> {
    const { session, verdicts } = this
    const names = verdicts.standing.map(({ name }) => name)
    if (names.length === 0) return
    await this.#run('reference-transaction', { args: ['committed'] })
    try {
      const push = this.#describe(session.repo)
      await attempt("the 'postReceive' hook", () => session.options.postReceive?.(push))
    } finally {
      await this.#run('post-receive', {})
      await this.#run('post-update', { args: names, input: [] })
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

  /** Runs a program, if there is one, with the standing commands as its input. */
  async #run(name: string, run: Partial<HookRun>): Promise<boolean> {
    const { repo } = this.session
    const commands = this.verdicts.standing
    const program = commands.length > 0 && findHook(repo, name)
    if (!program) return true
    function* lines(): Iterator<string> {
      for (const command of commands) yield formatCommand(command, repo.objectFormat)
    }
    return this.#spawn(program, { input: { [Symbol.iterator]: lines }, ...run })
  }

  #spawn(program: HookPrograms, run: Partial<HookRun>): Promise<boolean> {
    const { repo, options, channel, wire } = this.session
    const { capabilities, pushOptions } = this.request
    const env: Record<string, string> = { ...options.hookEnv, ...run.env, GIT_DIR: '.' }
    if (capabilities.includes('push-options'))
      env.GIT_PUSH_OPTION_COUNT = String(pushOptions.length)
    for (const [at, option] of pushOptions.entries()) env[`GIT_PUSH_OPTION_${at}`] = option
    return runHook(program, {
      ...run,
      cwd: repo.path ?? '.',
      env,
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
