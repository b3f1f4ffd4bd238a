import { Command, CommanderError } from 'commander'
import { printable, systemCode, toGitError } from '../errors.js'
import { version } from '../version.js'
import { CommandContext, type CommandModule } from './context.js'

/** Each command is loaded only when it is used. */
const commandTable = new Map<string, () => Promise<CommandModule>>([
  ['archive', () => import('./commands/archive.js')],
  ['bundle', () => import('./commands/bundle.js')],
  ['cat', () => import('./commands/cat.js')],
  ['clone', () => import('./commands/clone.js')],
  ['compact', () => import('./commands/compact.js')],
  ['export', () => import('./commands/export.js')],
  ['fetch', () => import('./commands/fetch.js')],
  ['fetch-pack', () => import('./commands/fetch-pack.js')],
  ['index-pack', () => import('./commands/index-pack.js')],
  ['ls-remote', () => import('./commands/ls-remote.js')],
  ['mirror', () => import('./commands/mirror.js')],
  ['pack-objects', () => import('./commands/pack-objects.js')],
  ['push', () => import('./commands/push.js')],
  ['receive-pack', () => import('./commands/receive-pack.js')],
  ['rename-branch', () => import('./commands/rename-branch.js')],
  ['serve', () => import('./commands/serve.js')],
  ['upload-pack', () => import('./commands/upload-pack.js')],
])

// Git's exit statuses.
const FATAL = 128
const USAGE = 129
const BROKEN_PIPE = 141

const EPILOGUE = `
-C runs the command in that folder, and -c sets a git setting for it.

Example:
  git-duplex -C project.git fetch --prune`

async function main(args: string[]): Promise<void> {
  const overrides: string[] = []
  while (args.length > 1 && (args[0] === '-C' || args[0] === '-c')) {
    const [flag, value] = args.splice(0, 2)
    if (flag === '-c') overrides.push(value)
    else if (value) changeDirectory(value)
  }
  const context = new CommandContext(overrides)
  const program = new Command('git-duplex')
    .description("Git's wire protocol, without git.")
    .usage('[-C dir] [-c key=value] <command> [options]')
    .version(`git-duplex version ${version}`, '--version')
    .helpOption('--help')
    .addHelpText('after', EPILOGUE)
    .enablePositionalOptions()
    .showHelpAfterError('(add --help for usage)')
    .configureOutput({ outputError: (text, write) => write(printable(text)) })
    .exitOverride()
  // Only the help needs more than one command loaded.
  for (const [name, load] of commandTable) {
    if (name !== args[0] && commandTable.has(args[0])) continue
    const module = await load()
    const command = program
      .command(name)
      .addHelpText('after', `\nExample:\n  git-duplex ${module.example}`)
    module.define(command, context)
    if (name === args[0]) args = args.map((word) => module.rewrite?.(word) ?? word)
  }
  try {
    await program.parseAsync(args, { from: 'user' })
  } finally {
    await context.close()
  }
}

function changeDirectory(dir: string): void {
  try {
    process.chdir(dir)
  } catch (cause) {
    throw toGitError(cause, 'NOT_FOUND', `cannot change to '${dir}'`)
  }
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : USAGE
  } else {
    process.stderr.write(`fatal: ${toGitError(error, 'IO_ERROR').message}\n`)
    process.exitCode = FATAL
  }
}

process.stdout.on('error', (error) => {
  if (systemCode(error) === 'EPIPE') process.exit(BROKEN_PIPE)
  fail(toGitError(error, 'IO_ERROR', 'cannot write the output'))
  process.exit()
})
// Exiting explicitly skips the time that Node spends freeing its heap.
process.once('beforeExit', () => process.exit())
main(process.argv.slice(2)).catch(fail)
