import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import test from 'tape'
import { packObjects } from '../../index.js'
import { rejectionOf } from '../store/conformance.js'
import { addCommits, emptyRepository, git, gitBytes } from '../support/git.js'
import { objectsOf, openForTest, writeObject } from '../support/history.js'
import { incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { allObjects, compactDir, packFiles, packOf, setAge, verifyWithGit } from './support.js'

const intact = emptyRepository()
addCommits(intact, 20)
const text = incompressibleBytes(3000).toString('hex')
const [base, delta, large] = [`${text} and more`, text, incompressibleBytes(1_500_000)].map(
  (content) => writeObject(intact, 'blob', content),
)
for (const [name, id] of Object.entries({ base, delta, large })) git(intact, 'tag', name, id)
// Several threads divide the objects by chance, and may separate the delta from its base.
git(intact, '-c', 'repack.writeBitmaps=false', 'repack', '-adq', '--threads=1', '--window=100')
const [commit, tree] = git(intact, 'rev-parse', 'main~3', 'main~3^{tree}').split('\n')
const want = git(intact, 'for-each-ref', '--format=%(objectname)').split('\n')
const objects = objectsOf(intact, '--all')
const entries = git(intact, 'verify-pack', '-v', ...packFiles(intact, 'idx')).split('\n')
/** Each is an id, a type, a size, a size in the pack and an offset; for a delta, a depth and a base. */
const entryOf = (id) => entries.find((line) => line.startsWith(id)).split(/ +/)

function edit(path, change) {
  const bytes = readFileSync(path)
  rmSync(path)
  writeFileSync(path, change(bytes))
}

function copyOfIntact() {
  const dir = join(scratch(), 'repo.git')
  cpSync(intact, dir, { recursive: true })
  return dir
}

function withDamaged(id, part) {
  const dir = copyOfIntact()
  const [length, offset] = entryOf(id).slice(3).map(Number)
  edit(packFiles(dir)[0], (bytes) => {
    if (part === 'header') bytes[offset] = 0
    else bytes[offset + length - 6] ^= 0xff
    return bytes
  })
  return dir
}

/** Adds a copy of an object. It is older than the damaged pack, which is therefore read first. */
function addCopy(dir, id, kind) {
  const other = emptyRepository()
  const pack = gitBytes(intact, ['pack-objects', '-q', '--stdout'], `${id}\n`)
  gitBytes(other, kind === 'loose' ? ['unpack-objects'] : ['index-pack', '--stdin'], pack)
  const [damaged] = packFiles(dir)
  cpSync(join(other, 'objects'), join(dir, 'objects'), { recursive: true })
  setAge(damaged, -1)
}

async function packedIds(repo) {
  const copy = emptyRepository()
  gitBytes(copy, ['index-pack', '--stdin', '--strict'], await buffer(packObjects(repo, { want })))
  return allObjects(copy)
}

for (const [name, id, part, kind] of [
  ['commit', commit, 'data', 'loose'],
  ['tree', tree, 'data', 'packed'],
  ['delta', delta, 'header', 'packed'],
  ['delta base', base, 'data', 'loose'],
  ['delta base', base, 'header', 'packed'],
  ['large blob', large, 'data', 'packed'],
  ['large blob', large, 'header', 'loose'],
]) {
  test(`a ${name} with damaged ${part} is read from a ${kind} copy, and compact repairs it`, async (t) => {
    const dir = withDamaged(id, part)
    const repo = await openForTest(t, dir)
    t.equal((await rejectionOf(repo.objects.read(id))).code, 'CORRUPT_PACK', 'with no other copy')
    addCopy(dir, id, kind)
    const reopened = await openForTest(t, dir)
    for (const one of id === base ? [base, delta] : [id]) {
      const type = entryOf(one)[1]
      const content = gitBytes(intact, ['cat-file', type, one])
      t.same(await reopened.objects.info(one), { type, size: content.length })
      t.ok(content.equals((await reopened.objects.read(one)).data))
      t.ok(content.equals(await buffer(await reopened.objects.stream(one))))
    }
    t.same(await packedIds(reopened), objects)
    await compactDir(dir)
    t.same([packFiles(dir).length, allObjects(dir)], [1, objects])
    verifyWithGit(dir)
    t.ok(await reopened.objects.read(id), 'an open handle finds the repaired pack')
  })
}

test('the only copy of a delta is read, if only its base is damaged', async (t) => {
  t.equal(entryOf(delta)[6], base)
  const dir = withDamaged(base, 'data')
  const before = await openForTest(t, dir)
  t.equal((await rejectionOf(before.objects.read(delta))).code, 'CORRUPT_PACK')
  addCopy(dir, base, 'packed')
  t.equal(String((await (await openForTest(t, dir)).objects.read(delta)).data), text)
})

test('a damaged loose object is read from an alternate, but never one of other content', async (t) => {
  const [dir, alternate] = [emptyRepository(), emptyRepository()]
  const [id] = [dir, alternate].map((repo) => writeObject(repo, 'blob', text))
  const pathOf = (repo, name) => join(repo, 'objects', name.slice(0, 2), name.slice(2))
  edit(pathOf(dir, id), (bytes) => bytes.subarray(0, -20))
  writeFileSync(join(dir, 'objects/info/alternates'), join(alternate, 'objects'))
  const repo = await openForTest(t, dir)
  t.equal(String((await repo.objects.read(id)).data), text)
  t.equal(String(await buffer(await repo.objects.stream(id))), text)
  const other = readFileSync(pathOf(alternate, writeObject(alternate, 'blob', 'other')))
  edit(pathOf(alternate, id), () => other)
  t.equal((await rejectionOf(repo.objects.read(id))).code, 'CORRUPT_REPOSITORY')
})

for (const [extension, expected] of [
  ['pack', 'CORRUPT_PACK'],
  ['idx', 'CORRUPT_REPOSITORY'],
]) {
  test(`a .${extension} file that is cut short is skipped, and stops a compaction`, async (t) => {
    const dir = copyOfIntact()
    const [whole] = packFiles(dir, extension)
    const onlyThere = writeObject(dir, 'blob', 'only there')
    packOf(dir, [onlyThere, commit])
    git(dir, 'prune-packed')
    const cut = packFiles(dir, extension).find((path) => path !== whole)
    edit(cut, (bytes) => bytes.subarray(0, -30))
    const repo = await openForTest(t, dir)
    t.same(await packedIds(repo), objects)
    for (const failing of [
      () => repo.objects.has(onlyThere),
      () => compactDir(dir, { grace: 0 }),
    ]) {
      const { code, message } = await rejectionOf(failing())
      t.same([code, message.includes(cut)], [expected, true], message)
    }
    t.equal(packFiles(dir).length, 2)
  })
}
