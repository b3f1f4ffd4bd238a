import { constants } from 'node:os'
import type { Command } from 'commander'
import { type Limits, limitsInConfig } from '../limits.js'
import { loadConfig } from '../store/config/load.js'
import { cacheSizesInConfig } from '../store/config/settings.js'
import { discoverGitDir } from '../store/disk/find-git-dir.js'
import type { Config, Repository } from '../store/repository.js'
import { setCacheSizes } from '../util/cache-sizes.js'
import { ignore } from '../util/callbacks.js'
import { detachedUpkeep } from './detached-upkeep.js'

/** Each file in `commands/` is one of these, listed in `main.ts`. */
export interface CommandModule {
  /** For `--help`: the words after `git-duplex`. */
  example: string
  /** An action fails by throwing, and sets `process.exitCode` for any other status. */
  define(command: Command, context: CommandContext): void
  /** Rewrites an argument that git and commander would parse differently. */
  rewrite?(word: string): string
}

/** The config, repository and abort signal of the running command. */
export class CommandContext {
  readonly #controller = new AbortController()
  #config?: Config
  #repository?: Promise<Repository>
  readonly #others: Repository[] = []

  /** `overrides` are the `-c key=value` arguments. */
  constructor(readonly overrides: string[]) {
    for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(name, () => {
        // A command with its own listener, such as `serve`, handles the signal itself.
        if (process.listenerCount(name) > 1) return
        // Aborting ends child processes at once, and exiting removes locks and temporary files.
        this.#controller.abort()
        process.exit(128 + constants.signals[name])
      })
    }
  }

  /** Fires when the user interrupts. */
  get signal(): AbortSignal {
    return this.#controller.signal
  }

  /** The options that all long work takes: the user's interrupt, and `duplex.limits.*`. */
  get workOptions(): { signal: AbortSignal; limits: Partial<Limits> } {
    return { signal: this.signal, limits: limitsInConfig(this.config) }
  }

  /** The effective config, including the current repository's if there is one. */
  get config(): Config {
    const { overrides } = this
    return this.#config ?? this.#loadConfig({ gitDir: discoverGitDir('.', overrides) ?? undefined })
  }

  /**
   * Reloads the config without the current repository's. A clone passes its own as `localConfig`.
   */
  ignoreRepositoryConfig(localConfig?: readonly string[]): void {
    this.#loadConfig({ localConfig })
  }

  /** The caches belong to the whole process, so it is the command's config that sizes them. */
  #loadConfig(options: { gitDir?: string; localConfig?: readonly string[] }): Config {
    this.#config = loadConfig({ overrides: this.overrides, ...options })
    setCacheSizes(cacheSizesInConfig(this.#config))
    return this.#config
  }

  /** The repository that the command is run in. It is closed when the command ends. */
  repository(): Promise<Repository> {
    this.#repository ??= import('../store/disk/open.js').then(({ discoverRepository }) =>
      discoverRepository({
        config: this.overrides,
        limits: this.workOptions.limits,
        upkeep: detachedUpkeep(this.overrides),
      }),
    )
    return this.#repository
  }

  closeAtEnd(repo: Repository): Repository {
    this.#others.push(repo)
    return repo
  }

  async close(): Promise<void> {
    for (const repo of this.#others) await repo.close()
    await this.#repository?.then((repo) => repo.close(), ignore)
  }
}
