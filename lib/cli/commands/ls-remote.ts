import type { Command } from 'commander'
import type { Ref } from '../../object/ref.js'
import { lsRemoteClient, tailMatcher } from '../../operations/ls-remote.js'
import { defaultRemote, resolveRemote } from '../../operations/remote-config.js'
import { runClient } from '../../operations/run-client.js'
import { displayUrl, redact } from '../../transport/url.js'
import { repeated } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { print, printToStderr } from '../output.js'
import { remoteOptions } from '../remote-options.js'

type Flags = Partial<
  Record<
    'heads' | 'branches' | 'tags' | 'refs' | 'symref' | 'exitCode' | 'quiet' | 'getUrl',
    boolean
  >
> & {
  uploadPack?: string
  serverOption?: string[]
}

const NO_MATCH = 2
const BATCH_LENGTH = 32 * 1024

export const example = "ls-remote --tags https://example.com/project.git 'v1.*'"

export function define(command: Command, context: CommandContext): void {
  command
    .description("List a remote's refs")
    .argument('[repository]', "a URL, a path or a remote's name")
    .argument('[patterns...]', 'show only the refs whose names end with one of these globs')
    .option('-b, --branches', 'only branches')
    .option('-h, --heads', 'the same as --branches')
    .option('-t, --tags', 'only tags')
    .option('--refs', 'leave out HEAD and peeled tags')
    .option('--symref', 'show what symbolic refs point to')
    .option('--exit-code', 'exit with status 2 if no ref matches')
    .option('--get-url', 'print the URL, after insteadOf, without connecting')
    .option('-q, --quiet', "do not print the default remote's URL")
    .option('--upload-pack <program>', 'the program to run on the other end')
    .option('-o, --server-option <option>', 'send an option to the server', repeated)
    .action(async (given: string | undefined, patterns: string[], flags: Flags) => {
      const remote = resolveRemote(context.config, given ?? defaultRemote(context.config))
      if (flags.getUrl) {
        print(`${redact(remote.url)}\n`)
        return
      }
      if (!given && !flags.quiet) printToStderr(`From ${displayUrl(remote.url)}`)
      const options = {
        ...(await remoteOptions(context, remote.url, remote)),
        uploadPack: flags.uploadPack ?? remote.setting('uploadpack').at(0),
      }
      // Unlike `lsRemote`, this prints the refs as they arrive, and does not keep them in memory.
      const client = lsRemoteClient({
        ...options,
        heads: flags.heads ?? flags.branches,
        tags: flags.tags,
        serverOptions: flags.serverOption,
      })

      const matches = tailMatcher({ patterns })
      let batch = ''
      process.exitCode = flags.exitCode ? NO_MATCH : 0
      client.refs.on('data', (ref: Ref) => {
        batch += format(ref, flags, matches)
        if (batch.length > BATCH_LENGTH) flush()
      })
      const flush = (): void => {
        if (batch) process.exitCode = 0
        if (!print(batch)) {
          client.refs.pause()
          process.stdout.once('drain', () => client.refs.resume())
        }
        batch = ''
      }
      client.refs.on('end', flush)
      await runClient(client, remote.url, options)
    })
}

function format(
  { name, hash, commit, target }: Ref,
  flags: Flags,
  matches: (name: string) => boolean,
): string {
  if (flags.refs && !name.startsWith('refs/')) return ''
  const symref = flags.symref && target ? `ref: ${target}\t${name}\n` : ''
  const peeled = commit && !flags.refs && matches(`${name}^{}`) ? `${commit}\t${name}^{}\n` : ''
  return matches(name) ? `${symref}${hash}\t${name}\n${peeled}` : peeled
}
