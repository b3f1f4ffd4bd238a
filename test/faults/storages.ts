// One repository in each kind of storage, and back in the kind that every git reads.
import { cpSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { initDfsRepository } from '../../dfs.js'
import { fetch, initRepository } from '../../index.js'
import { collect } from '../store/conformance.js'
import { manifestOf } from '../support/blob-stores.js'
import { scratch } from '../support/sandbox.js'
import { folderStore, pathOfBlob } from './folder-store.js'
import { open } from './operations.js'

/** A repository with what each of `sources` had in turn. */
export async function storeAs(storage, ...sources) {
  const dir = scratch()
  const options = { initialBranch: sources.length > 0 ? 'main' : 'other', refStorage: storage }
  const repo = await (storage === 'blobs'
    ? initDfsRepository(folderStore(dir), 'r', options)
    : initRepository(dir, options))
  for (const source of sources) {
    await fetch(repo, source, { refspecs: ['+refs/*:refs/*'], prune: true, updateShallow: true })
  }
  await repo.close()
  return dir
}

/** The same object files under plain refs, which are read by us. Null if `dir` is no repository. */
export async function viewForGit(storage, dir) {
  if (storage !== 'blobs' && !existsSync(join(dir, 'HEAD'))) return null
  if (storage === 'files') return dir
  const view = scratch()
  const write = (name, lines) =>
    writeFileSync(join(view, name), lines.map((line) => `${line}\n`).join(''))
  const repo = await open(storage, dir)
  mkdirSync(join(view, 'refs'))
  write('HEAD', [`ref: ${await repo.refs.target('HEAD')}`])
  write(
    'packed-refs',
    (await collect(repo.refs.list())).map(({ name, hash }) => `${hash} ${name}`),
  )
  write('shallow', [...(await repo.shallow())])
  write('config', [
    '[remote "origin"]',
    `promisor = ${repo.config.get('remote.origin.promisor') ?? false}`,
  ])
  await repo.close()

  if (storage === 'reftable') symlinkSync(join(dir, 'objects'), join(view, 'objects'))
  else {
    mkdirSync(join(view, 'objects/pack'), { recursive: true })
    for (const { name, promisor } of (await manifestOf(folderStore(dir))).packs) {
      for (const file of [`${name}.pack`, `${name}.idx`]) {
        cpSync(pathOfBlob(dir, `r/files/${file}`), join(view, 'objects/pack', file))
      }
      if (promisor) write(`objects/pack/${name}.promisor`, [])
    }
  }
  return view
}
