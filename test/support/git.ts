// The real git, as oracle and as maker of repositories.
import { execFileSync, spawn } from 'node:child_process'
import { join } from 'node:path'
import { scratch } from './sandbox.js'

/**
 * Runs git in `cwd` and returns its output as bytes. Blocks: use `run` if this process is the
 * server.
 */
export function gitBytes(cwd, args, input?, env?) {
  return execFileSync('git', args, { cwd, input, env, maxBuffer: Infinity, stdio: 'pipe' })
}

/** The same, as trimmed text. */
export const git = (cwd, ...args) => gitBytes(cwd, args).toString().trim()

/** Runs any program without blocking, and returns its status and output, whatever they are. */
export function run(program, args, { input, env, ...options } = {}) {
  const child = spawn(program, args, { ...options, env: { ...process.env, ...env } })
  const [stdout, stderr] = [[], []]
  child.stdout.on('data', (chunk) => stdout.push(chunk))
  child.stderr.on('data', (chunk) => stderr.push(chunk))
  child.stdin.on('error', () => {}).end(input)
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status) => {
      const bytes = Buffer.concat(stdout)
      resolve({ status, bytes, stdout: bytes.toString(), stderr: Buffer.concat(stderr).toString() })
    })
  })
}

export const cliPath = join(import.meta.dirname, '../../bin/git-duplex.cjs')

/** Runs our own command line. */
export const cli = (args, options?) => run(process.execPath, [cliPath, ...args], options)

/** A new bare repository whose HEAD is `main`. */
export function emptyRepository({ format = 'sha1', dir = join(scratch(), 'repo.git') } = {}) {
  git('.', 'init', '--bare', '-b', 'main', `--object-format=${format}`, dir)
  return dir
}

let clock = 1_600_000_000

/**
 * Adds `count` commits, a minute apart, to a branch (new ones start at `from`). Returns the tip.
 */
export function addCommits(dir, count, { branch = 'main', from = undefined } = {}) {
  const ref = `refs/heads/${branch}`
  const parent = from ?? git(dir, 'for-each-ref', '--format=%(objectname)', ref)
  const data = (text) => `data ${Buffer.byteLength(text)}\n${text}\n`
  let script = ''
  for (let index = 0; index < count; index++) {
    clock += 60
    const lines = Array.from(
      { length: 60 },
      (_, line) => `line ${line} of a file that changes little`,
    )
    lines[index % 60] = `changed at ${clock}`
    script += `commit ${ref}\ncommitter Test <test@example.com> ${clock} +0000\n${data(`${branch} ${clock}`)}`
    if (index === 0 && parent) script += `from ${parent}\n`
    script += `M 100644 inline dir${index % 3}/file${index % 5}.txt\n${data(lines.join('\n'))}`
  }
  gitBytes(dir, ['fast-import', '--quiet'], script)
  return git(dir, 'rev-parse', ref)
}

/**
 * 20 commits on `main`, 3 more on `topic`, an annotated tag `v1` and a lightweight one, `light`.
 */
export function sampleRepository(options?) {
  const dir = emptyRepository(options)
  addCommits(dir, 20)
  addCommits(dir, 3, { branch: 'topic', from: git(dir, 'rev-parse', 'main~5') })
  git(dir, 'tag', '-a', '-m', 'one', 'v1', 'main~10')
  git(dir, 'tag', 'light', 'main~2')
  return dir
}

/** Every ref as "id name" lines, for comparing two repositories. */
export const refsOf = (dir) => git(dir, 'for-each-ref', '--format=%(objectname) %(refname)')

/** Throws, with git's message, unless the repository passes fsck. */
export const fsck = (dir) => git(dir, 'fsck', '--strict', '--no-dangling')
