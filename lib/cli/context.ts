import { constants } from 'node:os'
import type { Command } from 'commander'
import { loadConfig } from '../store/config/load.js'
import type { Config } from '../store/repository.js'

/** Each file in `commands/` is one of these, and its name is the command's. */
export interface CommandModule {
  /** For `--help`: the words after `git-duplex`. */
  example: string
  /** An action fails by throwing, and sets `process.exitCode` for any other status. */
  define(command: Command, context: Context): void
}

/** What a command knows of its surroundings. */
export class Context {
  readonly #controller = new AbortController()
  #config?: Config

  /** `overrides` are the `-c key=value` arguments. */
  constructor(readonly overrides: string[]) {
    for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(name, () => {
        // A command that listens too, as a server does, ends in its own time.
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

  get config(): Config {
    return (this.#config ??= loadConfig({ overrides: this.overrides }))
  }

  close(): Promise<void> {
    return Promise.resolve()
  }
}
