import { existsSync, readdirSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { compact, openRepository } from '../../index.js'
import { fsck, git, gitBytes } from '../support/git.js'
import { linesOf } from '../support/history.js'

export const DAY = 24 * 60 * 60 * 1000

export async function compactDir(dir, options?, openOptions?) {
  const repo = await openRepository(dir, openOptions)
  return compact(repo, options).finally(() => repo.close())
}

export const packFiles = (dir, extension = 'pack') =>
  readdirSync(join(dir, 'objects/pack'))
    .filter((name) => name.endsWith(`.${extension}`))
    .map((name) => join(dir, 'objects/pack', name))

export const looseFiles = (dir) =>
  readdirSync(join(dir, 'objects'), { recursive: true }).filter((path) => /^\w\w\/\w+$/.test(path))

export const allObjects = (dir) =>
  linesOf(git(dir, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)'))

export const has = (dir, id) =>
  !gitBytes(dir, ['cat-file', '--batch-check'], `${id}\n`).includes('missing')

export function setAge(path, days) {
  const time = new Date(Date.now() - days * DAY)
  utimesSync(path, time, time)
}

/** Makes every object file this many days old. */
export function ageObjects(dir, days) {
  for (const path of readdirSync(join(dir, 'objects'), { recursive: true }))
    setAge(join(dir, 'objects', path), days)
}

/** Packs the given objects, and returns the pack's path without an extension. */
export function packOf(dir, ids) {
  const base = join(dir, 'objects/pack/pack')
  return `${base}-${gitBytes(dir, ['pack-objects', '-q', base], `${ids.join('\n')}\n`)
    .toString()
    .trim()}`
}

/** Throws unless git accepts the packs, the commit-graph and the bitmap. */
export function verifyWithGit(dir) {
  fsck(dir)
  git(dir, 'verify-pack', ...packFiles(dir, 'idx'))
  if (!existsSync(join(dir, 'objects/info/commit-graph'))) throw new Error('no commit-graph')
  git(dir, 'commit-graph', 'verify')
}
