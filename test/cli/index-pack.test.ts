import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { cli, emptyRepository, run, sampleRepository } from '../support/git.js'
import { blob, buildPack, extend, idOf, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { indexWithGit, packOf } from '../support/streams.js'

const pack = packOf(sampleRepository(), 'main')

/** Runs git's command and ours, each in a folder that `prepare` makes, and compares all they leave. */
async function agrees(t, args, { prepare = scratch, file, input, status = 0 } = {}) {
  const ours = (words, options) => cli(words, options)
  const theirs = (words, options) => run('git', words, options)
  const [found, expected] = await Promise.all(
    [ours, theirs].map(async (program) => {
      const cwd = prepare()
      if (file) writeFileSync(join(cwd, 'a.pack'), file)
      const { status, stdout } = await program(['index-pack', ...args], { cwd, input })
      const files = readdirSync(cwd, { recursive: true })
        .filter((name) => /\.(pack|idx|keep|promisor)$/.test(name))
        .map((name) => [name, readFileSync(join(cwd, name), 'hex')])
      return { status, stdout, files: Object.fromEntries(files) }
    }),
  )
  t.same(found, { ...expected, status }, args.join(' '))
}

test('a pack file is indexed as git does it, with no repository', async (t) => {
  await agrees(t, ['a.pack'], { file: pack })
  await agrees(t, ['-o', 'b.idx', '--keep', 'a.pack'], { file: pack })
  await agrees(t, ['a.pack'], { file: buildPack([]) })
  const file = packOf(sampleRepository({ format: 'sha256' }), 'main')
  await agrees(t, ['--object-format=sha256', 'a.pack'], { file })
  await agrees(t, ['a.pack'], { file, prepare: () => emptyRepository({ format: 'sha256' }) })
})

test('--stdin stores a pack as git does', async (t) => {
  const setup = { prepare: emptyRepository, input: pack }
  await agrees(t, ['--stdin', '--strict', '--threads=1'], setup)
  await agrees(t, ['--stdin', '--keep=why', '--promisor'], setup)
  await agrees(t, ['--stdin', '--keep', 'b.pack'], setup)
  await agrees(t, ['--stdin', '--keep'], {
    ...setup,
    prepare: () => indexWithGit(pack, undefined, ['--keep']),
  })
})

test('failures have the exit status that git gives them', async (t) => {
  await agrees(t, [], { status: 129 })
  await agrees(t, ['absent.pack'], { status: 128 })
  await agrees(t, ['--fix-thin', 'a.pack'], { file: pack, status: 128 })
  await agrees(t, ['--max-input-size=100', 'a.pack'], { file: pack, status: 128 })
  await agrees(t, ['a.pack'], { file: Buffer.concat([pack, pack]), status: 128 })
  await agrees(t, ['--stdin'], { input: pack, status: 128 })
  await agrees(t, ['--stdin'], { prepare: emptyRepository, status: 128 })
})

test('--strict takes problems to ignore', async (t) => {
  const setup = {
    prepare: emptyRepository,
    input: buildPack([tree(), tree(['040000', 'a', idOf(tree())])]),
  }
  await agrees(t, ['--stdin', '--strict'], { ...setup, status: 128 })
  await agrees(t, ['--stdin', '--strict=zeroPaddedFilemode=ignore'], setup)
})

test('a thin pack needs --fix-thin, and a failure leaves no file', async (t) => {
  const cwd = indexWithGit(buildPack([blob('a')]))
  const input = buildPack([extend(blob('a'), 'b')[1]])
  const refused = await cli(['index-pack', '--stdin', 'thin.pack'], { cwd, input })
  t.match(refused.stderr, /^fatal: the pack has 1 unresolved delta.*--fix-thin/)
  t.notOk(existsSync(join(cwd, 'thin.pack')))
  const fixed = await cli(['index-pack', '--stdin', '--fix-thin', '-v'], { cwd, input })
  t.match(fixed.stdout, /^pack\t\w{40}\n$/)
  t.match(fixed.stderr, /Resolving deltas: 100% \(1\/1\), done/)
})
