// Repositories that use Git LFS, made without it, and the real git-lfs as a client.
import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { openRepository } from '../../index.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { requires } from '../support/sandbox.js'

export const sha256 = (data) => createHash('sha256').update(data).digest('hex')
export const objectOf = (data) => ({ oid: sha256(data), size: Buffer.byteLength(data) })
export const pointerTo = (data) =>
  `version https://git-lfs.github.com/spec/v1\noid sha256:${sha256(data)}\nsize ${Buffer.byteLength(data)}\n`
export const idsOf = (...contents) => contents.map(sha256).sort()

/** Turns git-lfs on for this process's git, if it is installed. */
export function requiresGitLfs() {
  const isPresent = spawnSync('git', ['lfs', 'version']).status === 0
  if (isPresent) git(process.env.HOME, 'lfs', 'install', '--skip-repo')
  return requires('git-lfs', isPresent)
}

export function objectPath(dir, data) {
  const oid = sha256(data)
  return join(dir, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid)
}

export function storeObject(dir, data) {
  mkdirSync(dirname(objectPath(dir, data)), { recursive: true })
  writeFileSync(objectPath(dir, data), data)
}

/** The names of all files under `lfs/`. Throws if one is not the SHA-256 of its content. */
export function storedIds(dir) {
  if (!existsSync(join(dir, 'lfs'))) return []
  const paths = readdirSync(join(dir, 'lfs'), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
  for (const path of paths)
    if (sha256(readFileSync(path)) !== basename(path)) throw new Error(`${path} is damaged`)
  return paths.map((path) => basename(path)).sort()
}

/** Commits files to a bare repository. Those named `*.bin` become LFS objects. */
export function commitFiles(dir, files, branch = 'main') {
  const ref = `refs/heads/${branch}`
  const parent = git(dir, 'for-each-ref', '--format=%(objectname)', ref)
  let script = `commit ${ref}\ncommitter Test <test@example.com> 1700000000 +0000\ndata 0\n`
  if (parent) script += `from ${parent}\n`
  const attributes = '*.bin filter=lfs diff=lfs merge=lfs -text\n'
  for (const [path, data] of Object.entries({ '.gitattributes': attributes, ...files })) {
    if (path.endsWith('.bin') && data.length > 0) storeObject(dir, data)
    const text = path.endsWith('.bin') ? pointerTo(data) : data
    script += `M 100644 inline ${path}\ndata ${Buffer.byteLength(text)}\n${text}\n`
  }
  gitBytes(dir, ['fast-import', '--quiet'], script)
  return dir
}

/** A bare repository with a commit for each set of files. */
export const lfsRepository = (...commits) =>
  commits.reduce((dir, files) => commitFiles(dir, files), emptyRepository())

export async function withRepository(dir, work) {
  const repo = await openRepository(dir)
  return work(repo).finally(() => repo.close())
}

/** The code and message with which a promise fails. */
export const failureOf = (promise) =>
  promise.then(
    () => 'it succeeded',
    ({ code, message }) => `${code}: ${message}`,
  )
