// Indexes each repository's largest pack. Every index must equal git's.
import { readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { cliPath, git, run } from '../support/git.js'
import { projectRoot, scratch } from '../support/sandbox.js'
import { compare, measure, note } from './measure.js'
import { large, small } from './repositories.js'

const isomorphicGit = `
  import fs from 'node:fs'
  import git from 'isomorphic-git'
  await git.indexPack({ fs, dir: process.argv[1], filepath: 'a.pack' })`

/**
 * Pipes a pack into a new repository, as a clone does, and prints the event loop's longest stall.
 */
const stallProbe = `
  import { createReadStream } from 'node:fs'
  import { monitorEventLoopDelay } from 'node:perf_hooks'
  import { indexPack } from '${new URL('../../lib/index-pack/index-pack.js', import.meta.url)}'
  import { initRepository } from '${new URL('../../lib/store/disk/init.js', import.meta.url)}'
  const [, pack, dir, objectFormat] = process.argv
  const repo = await initRepository(dir, { objectFormat })
  const delay = monitorEventLoopDelay({ resolution: 1 })
  delay.enable()
  await createReadStream(pack).pipe(indexPack(repo, { links: true })).result
  console.log(Math.round(delay.max / 1e6))`

const evaluate = (source, ...args) => ['--input-type=module', '-e', source, ...args]

function largestPack(repository) {
  const folder = resolve(repository, git(repository, 'rev-parse', '--git-path', 'objects/pack'))
  const packs = readdirSync(folder).filter((name) => name.endsWith('.pack'))
  return packs
    .map((name) => join(folder, name))
    .sort((a, b) => statSync(b).size - statSync(a).size)[0]
}

export default async function () {
  for (const [size, repository] of Object.entries({ small, large })) {
    const pack = largestPack(repository())
    const format = git(repository(), 'rev-parse', '--show-object-format')
    const expected = readFileSync(pack.replace(/\.pack$/, '.idx'))

    const variant = (commandFor, options?) => async () => {
      const dir = scratch()
      symlinkSync(pack, join(dir, 'a.pack'))
      const measured = await measure(commandFor(dir), { cwd: dir, ...options })
      if (!readFileSync(join(dir, 'a.idx')).equals(expected)) throw new Error('the index differs')
      return measured
    }
    const words = ['index-pack', `--object-format=${format}`, 'a.pack']
    const variants = {
      'git-duplex': variant(() => [process.execPath, cliPath, ...words]),
      git: variant(() => ['git', ...words]),
    }
    // It holds the pack and all its objects in memory, which a large one does not allow.
    if (size === 'small' && format === 'sha1') {
      variants['isomorphic-git'] = variant(
        (dir) => [process.execPath, ...evaluate(isomorphicGit, dir)],
        { cwd: projectRoot },
      )
    }
    await compare(`index-pack, ${size}`, variants)

    const probe = await run(process.execPath, evaluate(stallProbe, pack, scratch(), format))
    if (probe.status !== 0) throw new Error(probe.stderr)
    note(`indexPack(), ${size}`, {
      objects: expected.readUInt32BE(8 + 255 * 4),
      'pack, MB': Math.round(statSync(pack).size / 1e6),
      'longest stall, ms': Number(probe.stdout),
    })
  }
}
