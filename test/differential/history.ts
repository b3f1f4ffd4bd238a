// Random histories, written straight into a repository as loose objects.
import { createHash } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { deflateSync } from 'node:zlib'

/** A small seeded generator. */
export function randomSource(seed) {
  let state = seed
  const below = (limit) => {
    state = (state + 0x9e3779b9) | 0
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad)
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97)
    return ((mixed ^ (mixed >>> 15)) >>> 0) % limit
  }
  return {
    below,
    chance: (percent) => below(100) < percent,
    pick: (items) => items[below(items.length)],
  }
}

export function writeFile(path, content) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, content)
}

function writeObject(dir, type, content) {
  const bytes = Buffer.concat([
    Buffer.from(`${type} ${Buffer.byteLength(content)}\0`),
    Buffer.from(content),
  ])
  const id = createHash('sha1').update(bytes).digest('hex')
  writeFile(join(dir, 'objects', id.slice(0, 2), id.slice(2)), deflateSync(bytes))
  return id
}

/** Few enough files and contents that commits share, move and revert them. */
function writeTree(dir, random, depth = 0) {
  const entries = ['a', 'b', 'c'].flatMap((name) => {
    const kind = random.below(8)
    if (kind === 0 && name !== 'a') return []
    if (kind === 1) return [['160000', name, String(random.below(9) + 1).repeat(40)]]
    if (kind === 2 && depth < 2) return [['40000', name, writeTree(dir, random, depth + 1)]]
    return [
      [
        '100644',
        name,
        writeObject(dir, 'blob', `${`a line of file ${name}\n`.repeat(20)}${random.below(6)}\n`),
      ],
    ]
  })
  const lines = entries.map(([mode, name, id]) => [
    Buffer.from(`${mode} ${name}\0`),
    Buffer.from(id, 'hex'),
  ])
  return writeObject(dir, 'tree', Buffer.concat(lines.flat()))
}

const identity = (time) => `Test <test@example.com> ${time} +0000`

export function writeRandomCommit(dir, random, parents, time) {
  const lines = [
    `tree ${writeTree(dir, random)}`,
    ...parents.map((id) => `parent ${id}`),
    `author ${identity(time)}`,
    `committer ${identity(time)}`,
  ]
  return writeObject(dir, 'commit', `${lines.join('\n')}\n\n${random.below(1e9)}\n`)
}

/** Commits with merges, several roots and skewed dates, and things for tags to name. */
export function writeHistory(dir, random) {
  const commits = []
  for (let count = 4 + random.below(random.chance(15) ? 70 : 16); commits.length < count;) {
    const parentCount =
      commits.length === 0 || random.chance(4) ? 0 : random.pick([1, 1, 1, 1, 1, 2, 2, 3])
    const parents = Array.from({ length: parentCount }, () => random.pick(commits.slice(-4)))
    const skew = random.chance(12) ? random.below(2000) - 1000 : 0
    commits.push(
      writeRandomCommit(
        dir,
        random,
        [...new Set(parents)],
        1_600_000_000 + commits.length * 100 + skew,
      ),
    )
  }
  const tag = (id, type) =>
    writeObject(
      dir,
      'tag',
      `object ${id}\ntype ${type}\ntag t\ntagger ${identity(1_600_000_000)}\n\n${random.below(1e9)}\n`,
    )
  const annotated = Array.from({ length: 4 }, () => tag(random.pick(commits), 'commit'))
  const odd = [
    tag(annotated[0], 'tag'),
    tag(writeTree(dir, random), 'tree'),
    writeObject(dir, 'blob', 'tagged\n'),
  ]
  return { commits, taggable: [...annotated, ...odd, ...commits.slice(-4)] }
}
