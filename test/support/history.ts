// Seeded random histories, with what real ones have: merges, moves, submodules and odd tags.
import { openRepository } from '../../lib/store/disk/open.js'
import { emptyRepository, git, gitBytes } from './git.js'
import { commit, tree } from './packs.js'

/** `random(n)` returns a whole number below n, and `random.pick(list)` one of the list. */
export function seededRandom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const random = (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0
    return Math.floor(((state >>> 0) / 2 ** 32) * below)
  }
  random.pick = (list) => list[random(list.length)]
  random.some = (list, most) => Array.from({ length: 1 + random(most) }, () => random.pick(list))
  return random
}

export const linesOf = (text) => text.toString().split('\n').filter(Boolean)

/** Returns the repository, its commits (parents first) and the ids that its refs hold. */
export function randomHistory(seed, { count = 80, skew = false, format = 'sha1' } = {}) {
  const random = seededRandom(seed)
  const dir = emptyRepository({ format })
  const data = (text) => `data ${Buffer.byteLength(text)}\n${text}\n`
  const folders = ['', 'src/', 'src/deep/', 'src/deep/er/', 'docs/']
  const tips = {}
  let script = ''
  for (let mark = 1; mark <= count; mark++) {
    const branch = mark === 1 ? 'main' : random.pick(['main', 'main', 'a', 'b', 'c'])
    const time = 1_600_000_000 + mark * 60 + (skew && random(4) === 0 ? random(6000) - 3000 : 0)
    script += `commit refs/heads/${branch}\nmark :${mark}\n`
    script += `committer Test <test@example.com> ${time} +0000\n${data(`${seed} ${mark}`)}`
    const parents = new Set(mark === 1 ? [] : [tips[branch] ?? 1 + random(mark - 1)])
    while (mark > 1 && random(4) === 0) parents.add(random.pick(Object.values(tips)))
    for (const [at, parent] of [...parents].entries())
      script += `${at ? 'merge' : 'from'} :${parent}\n`
    for (let change = random(4); change >= 0; change--) {
      const path = `${random.pick(folders)}file${random(6)}.txt`
      const text = Array.from({ length: 5 + random(3) * 30 }, (_, line) => `${path} line ${line}`)
      text[random(text.length)] = `changed in ${mark}`
      script +=
        random(8) === 0 ? `D ${path}\n` : `M 100644 inline ${path}\n${data(text.join('\n'))}`
    }
    const absent = String(mark).padStart(format === 'sha1' ? 40 : 64, 'e')
    if (random(10) === 0) script += `M 160000 ${absent} module\n`
    tips[branch] = mark
  }
  gitBytes(dir, ['fast-import', '--quiet'], script)
  const commits = linesOf(git(dir, 'rev-list', '--all', '--topo-order', '--reverse'))
  const tag = (name, target) => git(dir, 'tag', '-a', '-m', name, name, target)
  tag('v1', random.pick(commits))
  tag('nested', 'v1')
  const inner = git(dir, 'rev-parse', `${random.pick(commits)}^{tree}`)
  tag('tree', writeObject(dir, 'tree', treeOf(['40000', 'inner', inner])))
  tag('blob', writeObject(dir, 'blob', `key ${seed}`))
  return { dir, commits, random, tips: linesOf(git(dir, 'rev-parse', '--all')) }
}

/** The sorted ids that `git rev-list --objects` lists. */
export const objectsOf = (dir, ...revisions) =>
  linesOf(git(dir, 'rev-list', '--objects', '--no-object-names', ...revisions)).sort()

/** Opens a repository until the end of the test. */
export async function openForTest(t, dir, options?) {
  const repo = await openRepository(dir, options)
  t.teardown(() => repo.close())
  return repo
}

/** Writes a loose object, even one that git would refuse. */
export const writeObject = (dir, type, content) =>
  gitBytes(dir, ['hash-object', '-w', '--literally', '-t', type, '--stdin'], content)
    .toString()
    .trim()

export const treeOf = (...entries) => tree(...entries).data
export const commitOf = (treeId, ...parents) => commit(treeId, ...parents).data

/** A copy of `bytes` with a few of them changed, or its end cut off. */
export function mutate(bytes, random, within = bytes.length) {
  if (random(8) === 0) return Buffer.from(bytes.subarray(0, random(bytes.length)))
  const copy = Buffer.from(bytes)
  for (let left = 1 + random(4); left > 0; left--) {
    copy[random(within)] = random.pick([0, 1, 0x7f, 0x80, 0xff, random(256)])
  }
  return copy
}
