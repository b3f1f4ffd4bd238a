// See git-archive(1).
import { createWriteStream } from 'node:fs'
import { pipeline, type Readable } from 'node:stream'
import { pipeline as pipelineAsync } from 'node:stream/promises'
import { createGzip } from 'node:zlib'
import { type Command, Option } from 'commander'
import { archive } from '../../content/archive/archive.js'
import { resolve } from '../../content/resolve.js'
import { GitError } from '../../errors.js'
import { KiB } from '../../limits.js'
import { discoverGitDir, findGitDir } from '../../store/disk/find-git-dir.js'
import { realPath, statOf } from '../../store/files.js'
import { replaceFile } from '../../store/pending-file.js'
import { ignore } from '../../util/callbacks.js'
import type { CommandContext } from '../context.js'
import { pipeToStdout, print, printToStderr } from '../output.js'
import {
  addSourceFlags,
  fetchingMissing,
  openSource,
  SOURCE_HELP,
  type SourceFlags,
} from '../source.js'

interface Flags extends SourceFlags {
  format?: string
  list?: boolean
  prefix?: string
  output?: string
  remote?: string
  verbose?: boolean
  level?: number
}

const FORMATS = ['tar', 'tgz', 'tar.gz']
const UNSUPPORTED_FLAGS = [
  '--add-file <file>',
  '--add-virtual-file <file>',
  '--exec <program>',
  '--mtime <time>',
  '--worktree-attributes',
]
const GZIP_CHUNK_BYTES = 128 * KiB

export const example =
  'archive --prefix=project/ -o v1.0.tar.gz https://example.com/project.git v1.0'

export function define(command: Command, context: CommandContext): void {
  command
    .description("Write a revision's files as a tar archive, without cloning")
    .usage('[options] [repository] [tree-ish] [path...]')
    .argument('[words...]')
    .option('--format <format>', `${FORMATS.join(', ')}; by default from --output, or else tar`)
    .option('-l, --list', 'list the formats')
    .option('--prefix <prefix>', 'put this before every path')
    .option('-o, --output <file>', 'write to this file, not to standard output')
    .option('--remote <repository>', `${SOURCE_HELP}; by default the current repository`)
    .option('-v, --verbose', 'list the paths on standard error')
  addLevelFlags(command)
  refuseUnsupportedFlags(command)
  addSourceFlags(command).action(async (words: string[], flags: Flags) => {
    if (flags.list) {
      print(FORMATS.map((format) => `${format}\n`).join(''))
      return
    }
    const { prefix, output, level } = flags
    const isCompressed = formatOf(flags) !== 'tar'
    const from = flags.remote ?? ((await isRepository(context, words.at(0))) ? words.shift() : null)
    const repo = await (typeof from === 'string'
      ? openSource(context, from, flags)
      : fetchingMissing(context, await context.repository(), flags))
    const [revision = 'HEAD', ...paths] = words
    const onEntry = flags.verbose ? printToStderr : undefined
    const tar = archive(repo, revision, {
      ...context.workOptions,
      prefix,
      paths,
      onEntry,
      lfs: flags.lfs,
    })
    const bytes = isCompressed
      ? pipeline(tar, createGzip({ level, chunkSize: GZIP_CHUNK_BYTES }), ignore)
      : tar
    await (output === undefined ? pipeToStdout(bytes) : writeOutput(output, bytes))
  })
}

function addLevelFlags(command: Command): void {
  for (let level = 0; level <= 9; level++) {
    const help = `compression, from -0 (none) to -9 (the most)`
    command.addOption(new Option(`-${level}`, help).hideHelp(level !== 9))
    command.on(`option:${level}`, () => command.setOptionValue('level', level))
  }
}

function refuseUnsupportedFlags(command: Command): void {
  for (const flag of UNSUPPORTED_FLAGS) {
    const option = new Option(flag).hideHelp()
    command.addOption(option).on(`option:${option.name()}`, () => {
      throw new GitError('UNSUPPORTED', `--${option.name()} is not supported; use 'git archive'`)
    })
  }
}

function formatOf({ format: given, output = '', level }: Flags): string {
  const format = given ?? /[^/]\.(tar\.gz|tgz|zip)$/.exec(output)?.[1] ?? 'tar'
  if (!FORMATS.includes(format)) {
    const advice = `use one of ${FORMATS.join(', ')}`
    throw new GitError('UNSUPPORTED', `the archive format '${format}' is not supported; ${advice}`)
  }
  if (format === 'tar' && level !== undefined) {
    throw new GitError('INVALID_ARGUMENT', `tar is not compressed; give -${level} --format=tar.gz`)
  }
  return format
}

/**
 * Whether the first argument names a repository. Inside one it is a tree-ish, as in git, unless it
 * is no revision there and looks like a URL or exists as a path.
 */
async function isRepository(context: CommandContext, word: string | undefined): Promise<boolean> {
  if (word === undefined) return false
  if (!discoverGitDir('.', context.overrides)) return true
  if (/^[\w+.-]+:\/\/|^[^/:@]+@[^/:{]+:/.test(word)) return true
  if (!statOf(word) && !findGitDir(word)) return false
  return resolve(await context.repository(), word, context.workOptions).then(
    () => false,
    () => true,
  )
}

/** Replaces a regular file only once the archive is complete. A device or a pipe is written to. */
async function writeOutput(path: string, bytes: Readable): Promise<void> {
  if (statOf(path)?.isFile() === false) await pipelineAsync(bytes, createWriteStream(path))
  else await replaceFile(realPath(path), bytes)
}
