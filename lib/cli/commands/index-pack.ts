import { open, writeFile } from 'node:fs/promises'
import type { Command } from 'commander'
import { GitError, systemCode } from '../../errors.js'
import { addPack, indexFile, markerFileText } from '../../index-pack/add-pack.js'
import { parseStrictFlag } from '../../index-pack/fsck-settings.js'
import { indexerSettings, type IndexPackOptions } from '../../index-pack/options.js'
import { type ObjectFormat, parseObjectFormat } from '../../object/id.js'
import { truncatedPack } from '../../pack/errors.js'
import type { IndexerSettings } from '../../pack/indexer/object-checker.js'
import { threadsInConfig, workersFor } from '../../store/config/settings.js'
import { discoverGitDir } from '../../store/disk/find-git-dir.js'
import { PendingFile, syncPath } from '../../store/pending-file.js'
import type { Repository } from '../../store/repository.js'
import { keepTemporary, markTemporary } from '../../store/temporary-files.js'
import type { NextChunk } from '../../util/reader.js'
import { wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { print, warn } from '../output.js'
import { progressMeter } from '../progress-meter.js'

interface Flags {
  o?: string
  v?: boolean
  stdin?: boolean
  fixThin?: boolean
  strict?: string
  keep?: string
  promisor?: string
  objectFormat?: string
  threads?: number
  maxInputSize?: number
}

export const example = 'index-pack --stdin --fix-thin < update.pack'

/** As in git, these take a value only after `=`, and never the next argument. */
export function rewrite(word: string): string {
  return /^--(strict|keep|promisor)$/.test(word) ? `${word}=` : word
}

export function define(command: Command, context: CommandContext): void {
  command
    .description('Write the index of a pack, or add a pack to the repository')
    .argument('[pack-file]')
    .option('-o <index-file>', 'write the index here rather than beside the pack')
    .option('-v', 'show progress')
    .option('--stdin', 'read the pack from standard input, into <pack-file> or the repository')
    .option('--fix-thin', 'with --stdin, add the bases that a thin pack lacks')
    .option('--strict [=<problem>=<severity>,...]', 'refuse malformed objects and broken links')
    .option('--keep [=<message>]', "write a .keep file, so that 'git gc' leaves the pack alone")
    .option('--promisor [=<message>]', 'write a .promisor file')
    .option('--object-format <name>', "sha1 or sha256; by default the repository's, or sha1")
    .option(
      '--threads <n>',
      'the most threads that resolve deltas; 0 decides by the cores',
      wholeNumber,
    )
    .option('--max-input-size <bytes>', 'refuse a larger pack', wholeNumber)
    .action(async (path: string | undefined, flags: Flags) => {
      if (path === undefined && !flags.stdin) command.error('error: give a pack file, or --stdin')
      refuseConflicts(path, flags)
      const { repo, format } = await findRepository(flags, context)
      const fsckPolicy = await parseStrictFlag(flags.strict ?? '', format)
      const options = { ...optionsOf(flags, context), fsckPolicy }
      const settings = indexerSettings(format, options)
      try {
        const input = flags.stdin ? standardInput() : undefined
        const pack =
          path === undefined
            ? await addPack(repo as Repository, input as NextChunk, settings, options)
            : await indexNamedFile(path, { repo, input }, settings, options)
        if (!pack) throw truncatedPack()
        const indexPath = flags.o ?? path?.replace(/\.pack$/, '.idx')
        if (indexPath !== undefined) await writeIndex(indexPath, pack.index)
        if (path !== undefined) keepTemporary(path)
        const label = pack.kept ? 'keep' : 'pack'
        print(flags.stdin ? `${label}\t${pack.checksum}\n` : `${pack.checksum}\n`)
      } finally {
        if (flags.stdin) process.stdin.destroy()
      }
    })
}

function refuseConflicts(path: string | undefined, flags: Flags): void {
  const refuse = (message: string): never => {
    throw new GitError('INVALID_ARGUMENT', message)
  }
  if (flags.fixThin && !flags.stdin) refuse("the option '--fix-thin' requires '--stdin'")
  if (flags.objectFormat && flags.stdin) {
    refuse("options '--object-format' and '--stdin' cannot be used together")
  }
  if (path === undefined) return
  if (flags.promisor !== undefined) refuse("'--promisor' cannot be used with a pack's name")
  if (!path.endsWith('.pack') && (flags.o === undefined || flags.keep !== undefined)) {
    refuse(`the name '${path}' does not end with '.pack'; rename it, or name the index with -o`)
  }
}

/** Returns the pack's object format, and the current repository if it has that format. */
async function findRepository(
  flags: Flags,
  context: CommandContext,
): Promise<{ repo?: Repository; format: ObjectFormat }> {
  const hasRepository = flags.stdin ?? discoverGitDir(undefined, context.overrides) !== null
  const repo = hasRepository ? await context.repository() : undefined
  const format = parseObjectFormat(flags.objectFormat ?? repo?.objectFormat ?? 'sha1')
  return { repo: repo?.objectFormat === format ? repo : undefined, format }
}

function optionsOf(flags: Flags, { workOptions, config }: CommandContext): IndexPackOptions {
  const { signal, limits } = workOptions
  const { strict, keep, promisor, fixThin = false, threads, maxInputSize = 0 } = flags
  return {
    strict: strict !== undefined,
    onWarning: warn,
    keep,
    promisor,
    fixThin,
    stopAtEnd: flags.stdin,
    threads: threads === undefined ? threadsInConfig(config) : workersFor(threads),
    limits: maxInputSize > 0 ? { ...limits, packBytes: maxInputSize } : limits,
    onProgress: flags.v ? progressMeter() : undefined,
    signal,
  }
}

function standardInput(): NextChunk {
  const chunks = process.stdin[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>
  return async () => (await chunks.next()).value ?? null
}

/** A file that is written from `input` stays temporary: it is removed unless the caller keeps it. */
async function indexNamedFile(
  path: string,
  { repo, input }: { repo?: Repository; input?: NextChunk },
  settings: IndexerSettings,
  options: IndexPackOptions,
): ReturnType<typeof addPack> {
  const file = await open(path, input ? 'wx+' : 'r', 0o444)
  if (input) markTemporary(path)
  const slot = await repo?.objects.createPack()
  try {
    const pack = await indexFile({ file, path, input, repo, slot }, settings, options)
    if (!pack) return null
    if (input) await syncPath(path)
    const keep = markerFileText(options.keep)
    return { ...pack, kept: keep !== undefined && (await createKeep(path, keep)) }
  } finally {
    await Promise.all([file.close(), slot?.discard()])
  }
}

/** Writes the .keep file, and returns false if it already exists. */
async function createKeep(packPath: string, text: string): Promise<boolean> {
  try {
    await writeFile(packPath.replace(/\.pack$/, '.keep'), text, { flag: 'wx' })
    return true
  } catch (error) {
    if (systemCode(error) === 'EEXIST') return false
    throw error
  }
}

/**
 * Not `FileWriter.write`, which would create missing directories and needs a repository's config.
 */
async function writeIndex(path: string, index: Buffer): Promise<void> {
  const file = new PendingFile(`${path}.${process.pid}.tmp`)
  try {
    await file.write([index])
    file.commit(path)
  } finally {
    file.discard()
  }
}
