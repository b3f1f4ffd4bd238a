// How a clone's cost grows with ten times the input, and what SHA-256 changes.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { cliPath, emptyRepository, git, gitBytes, refsOf } from '../support/git.js'
import { packFiles } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure } from './measure.js'
import { generate, withRefs } from './repositories.js'

const withObjects = (times) => generate({ commits: 1500 * times, files: 300 })

function withBytes(times) {
  const dir = emptyRepository()
  git(dir, 'config', 'core.compression', '0')
  for (let index = 0; index < times; index++) {
    const blob = gitBytes(dir, ['hash-object', '-w', '--stdin'], randomBytes(50 << 20))
    git(dir, 'tag', `blob${index}`, blob.toString().trim())
  }
  git(dir, 'repack', '-adq', '--window=0')
  return dir
}

/** From a path, so that both ends are ours and in the one process that is measured. */
const cloning = (source) => async () => {
  const dir = join(scratch(), 'clone.git')
  const measured = await measure([process.execPath, cliPath, 'clone', '--mirror', source, dir])
  assert(refsOf(dir) === refsOf(source))
  git(dir, 'fsck', '--connectivity-only')
  rmSync(dir, { recursive: true })
  return measured
}

async function indexing(format, dir) {
  const [pack] = packFiles(dir, '.pack')
  const variant = (program) => async () => {
    const index = join(scratch(), 'out.idx')
    // Outside the repository, where each object would also be compared with its stored self.
    const words = ['index-pack', `--object-format=${format}`, '-o', index, pack]
    const measured = await measure([...program, ...words], { cwd: scratch() })
    assert(readFileSync(index).equals(readFileSync(pack.replace(/pack$/, 'idx'))))
    return measured
  }
  await compare(`index-pack, generated, ${format}`, {
    'git-duplex': variant([process.execPath, cliPath]),
    git: variant(['git']),
  })
}

export default async function () {
  for (const [what, make] of Object.entries({
    objects: withObjects,
    refs: (times) => withRefs(50_000 * times),
    bytes: withBytes,
  })) {
    const [ten, one] = [make(10), make(1)]
    await compare(`clone of ten times the ${what}`, {
      'ten times': cloning(ten),
      once: cloning(one),
    })
    if (what === 'objects') await indexing('sha1', ten)
    rmSync(ten, { recursive: true })
  }
  // Memory rises at first, until there are enough unused buffers for V8 to collect them.
  const huge = withBytes(40)
  await compare('clone of forty times the bytes', { 'forty times': cloning(huge) }, { runs: 1 })
  rmSync(huge, { recursive: true })
  await indexing('sha256', generate({ commits: 15_000, files: 300, format: 'sha256' }))
}
