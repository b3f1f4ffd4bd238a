import test from 'tape'
import { log } from '../../entries/content.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import {
  linesOf,
  openForTest,
  randomHistory,
  seededRandom,
  writeObject,
} from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { everyBackend } from './backends.js'
import { codeOf, gitCommit } from './support.js'

/** Run `node build/test/content/log.test.js COUNT` for more histories. */
const HISTORIES = Number(process.argv[2] ?? 4)
const paths = ['a', 'b', 'dir', 'dir/c', 'dir/d', '.', 'missing']

const hashesOf = async (stream) => (await stream.toArray()).map(({ hash }) => hash)

/** Files have few versions, so merges often match a parent. Dates are often equal or out of order. */
function tangledHistory(seed, format = 'sha1') {
  const random = seededRandom(seed)
  const dir = emptyRepository({ format })
  let script = ''
  for (let mark = 1; mark <= 60; mark++) {
    const time = 1_600_000_000 + [mark, mark >> 3, mark + random(30), random(9)][seed % 4]
    script += `commit refs/heads/c${mark}\nmark :${mark}\n`
    script += `committer Test <test@example.com> ${time} +0000\ndata <<END\n${mark}\nEND\n`
    const count = mark === 1 ? 0 : random.pick([0, 2, 2, 2, 2, 2, 3, ...Array(12).fill(1)])
    const parents = new Set(Array.from({ length: count }, () => Math.max(mark - 1 - random(6), 1)))
    script += [...parents].map((parent, at) => `${at ? 'merge' : 'from'} :${parent}\n`).join('')
    const [path, mode] = [random.pick(['a', 'b', 'dir/c', 'dir/d']), random(6) ? 644 : 755]
    script += random(5) ? `M ${mode} inline ${path}\ndata 1\n${random(2)}\n` : `D ${path}\n`
  }
  gitBytes(dir, ['fast-import', '--quiet'], script)
  return { dir, random }
}

/** Random queries, each with what git lists. */
function queriesOf({ dir, random }, count) {
  const names = (from, most) => Array.from({ length: most }, () => `c${from + random(61 - from)}`)
  return Array.from({ length: count }, () => {
    const range = { include: names(40, 1 + random(3)), exclude: names(1, random(3)) }
    const path = random(3) ? random.pick(paths) : undefined
    const options = { path, firstParent: random(4) === 0, limit: random(4) ? undefined : random(8) }
    const args = [
      ...(options.firstParent ? ['--first-parent'] : []),
      ...(options.limit === undefined ? [] : [`-n${options.limit}`]),
      ...range.exclude.map((name) => `^${name}`),
      ...[...range.include, '--', ...(path ? [path] : [])],
    ]
    return { range, options, args, expected: git(dir, 'rev-list', ...args) }
  })
}

async function disagreements(repo, queries) {
  const wrong = []
  for (const { range, options, args, expected } of queries) {
    if ((await hashesOf(log(repo, range, options))).join('\n') !== expected)
      wrong.push(args.join(' '))
  }
  return wrong
}

test('ranges, paths, limits and first parents agree with rev-list, whatever the dates', async (t) => {
  for (let seed = 0; seed < HISTORIES; seed++) {
    const history = tangledHistory(seed)
    const repo = await openForTest(t, history.dir)
    t.deepEqual(await disagreements(repo, queriesOf(history, 40)), [], `seed ${seed}`)
  }
})

for (const format of ['sha1', 'sha256']) {
  test(`every backend lists history as git does, in ${format}`, async (t) => {
    const history = tangledHistory(102, format)
    const queries = queriesOf(history, 10)
    for (const { name, repo } of await everyBackend(t, history.dir)) {
      t.deepEqual(await disagreements(repo, queries), [], name)
    }
  })
}

const { dir } = randomHistory(3, { count: 30 })

test('a range is a revision, two joined by dots, or lists', async (t) => {
  const repo = await openForTest(t, dir)
  for (const range of [
    'main',
    'a..main',
    'a..',
    '..a',
    'nested',
    'v1..main~',
    'main..main',
    'tree',
  ]) {
    t.deepEqual(await hashesOf(log(repo, range)), linesOf(git(dir, 'rev-list', range)), range)
  }
  t.deepEqual(await hashesOf(log(repo, { include: [] })), [])
  for (const range of ['a...main', 'a..b..c', { include: 'main' }, ['main'], undefined]) {
    t.equal(await codeOf(() => log(repo, range)), 'INVALID_ARGUMENT')
  }
  t.equal(await codeOf(() => log(repo, 'main', { limit: -1 })), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => log(repo, 'nowhere..main')), 'NOT_FOUND')
})

test('an entry has the fields that git prints, and all parents even under a path', async (t) => {
  const entries = await log(await openForTest(t, dir), 'main', { path: 'src' }).toArray()
  const person = ({ name, email, time, timezone }) => `${name} ${email} ${time} ${timezone}`
  const lines = entries.map(({ hash, tree, parents, author, committer, message }) =>
    [hash, tree, parents.join(' '), person(author), person(committer), message].join('|'),
  )
  const format = '--format=%H|%T|%P|%an %ae %ad|%cn %ce %cd|%B'
  const hashes = linesOf(git(dir, 'rev-list', 'main', '--', 'src'))
  t.deepEqual(
    lines,
    linesOf(git(dir, 'log', '--no-walk=unsorted', '--date=raw', format, ...hashes)),
  )
})

test('text is read in the encoding that its commit names', async (t) => {
  const who = 'Ren\xe9 <r@example.com> 1 +0100'
  const start = `tree ${git(dir, 'rev-parse', 'main^{tree}')}\nauthor ${who}\ncommitter ${who}\n`
  const repo = await openForTest(t, dir)
  for (const [encoding, letter] of [
    ['ISO-8859-1', 'é'],
    ['unknown', '\udce9'],
  ]) {
    const data = Buffer.from(`${start}encoding ${encoding}\n\ncaf\xe9\n`, 'latin1')
    const [{ author, message }] = await log(repo, writeObject(dir, 'commit', data)).toArray()
    t.deepEqual([author.name, message], [`Ren${letter}`, `caf${letter}\n`])
  }
})

test('a shallow history ends at its boundary, and a missing commit is an error', async (t) => {
  const shallow = scratch()
  git('.', 'clone', '--bare', '--depth=3', `file://${dir}`, shallow)
  const repo = await openForTest(t, shallow)
  const entries = await log(repo, 'main').toArray()
  const lines = entries.map(({ hash, parents }) => [hash, ...parents].join(' '))
  t.deepEqual(lines, linesOf(git(shallow, 'rev-list', '--parents', 'main')))
  const broken = { ...repo, shallow: async () => new Set() }
  t.equal(await codeOf(() => log(broken, 'main')), 'MISSING_OBJECT')
})

test('a limit bounds how many commits are read', async (t) => {
  const linear = emptyRepository()
  for (let count = 0; count < 6; count++) gitCommit(linear, { file: `${count}` })
  const repo = await openForTest(t, linear)
  let reads = 0
  const read = (id) => (reads++, repo.objects.read(id))
  await log({ ...repo, objects: { ...repo.objects, read } }, 'main', { limit: 2 }).toArray()
  t.equal(reads, 2)
})
