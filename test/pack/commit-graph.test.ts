import { readFileSync, writeFileSync, rmSync } from 'node:fs'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { walkHaves } from '../../lib/revwalk/haves.js'
import { CommitGraph } from '../../lib/pack/commit-graph.js'
import { addCommits, emptyRepository, git, gitBytes } from '../support/git.js'
import { linesOf, mutate, openForTest, randomHistory } from '../support/history.js'

const at = (id) => ({ bytes: Buffer.from(id, 'hex'), at: 0 })

test("a commit-graph, whole or in a chain, matches git's log", async (t) => {
  for (const format of ['sha1', 'sha256']) {
    const { dir, commits } = randomHistory(1, { format, skew: true, count: 200 })
    const split = format === 'sha256'
    const write = [
      'commit-graph',
      'write',
      '--stdin-commits',
      ...(split ? ['--split=no-merge'] : []),
    ]
    gitBytes(dir, write, commits[90])
    gitBytes(dir, write, commits.join('\n'))
    const files = await (await openForTest(t, dir)).objects.commitGraph()
    t.equal(files.length, split ? 2 : 1)
    const graph = new CommitGraph(files, format)
    const hex = ({ bytes, at }) => bytes.toString('hex', at, at + commits[0].length / 2)
    const describe = (id) => {
      const { tree, time, parents } = graph.get(at(id))
      return `${hex(tree)} ${time} ${parents.map(hex).join(' ')}.`
    }
    const log = git(dir, 'log', '--no-walk=unsorted', '--format=%T %ct %P.', ...commits)
    t.deepEqual(commits.map(describe), linesOf(log))
    t.ok(
      commits.some((id) => graph.get(at(id)).parents.length > 2),
      'there is an octopus',
    )
    t.equal(graph.get(at('0'.repeat(commits[0].length))), null)
  }
})

test('a long walk reads the commit-graph, and ignores one that is damaged', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 90)
  git(dir, 'commit-graph', 'write', '--reachable')
  const expected = linesOf(git(dir, 'rev-list', 'main'))
  const walk = async () => {
    const ids = []
    for await (const id of walkHaves(await openForTest(t, dir))) ids.push(id)
    return ids
  }
  const path = `${dir}/objects/info/commit-graph`
  const file = readFileSync(path)
  rmSync(path)
  writeFileSync(path, file.subarray(0, 2000))
  t.deepEqual(await walk(), expected)

  const loose = emptyRepository()
  const pack = gitBytes(
    dir,
    ['pack-objects', '--stdout', '-q'],
    expected.slice(0, 70).join('\n') + '\n',
  )
  gitBytes(loose, ['unpack-objects'], pack)
  writeFileSync(`${loose}/objects/info/commit-graph`, file)
  const ids = []
  for await (const id of walkHaves(await openForTest(t, loose), { tips: [expected[0]] }))
    ids.push(id)
  t.deepEqual(ids, expected, 'the last 20 are known only from the graph')
})

test('a damaged commit-graph is either read or refused with a GitError', (t) => {
  const { dir, commits, random } = randomHistory(2)
  git(dir, 'commit-graph', 'write', '--reachable')
  const file = readFileSync(`${dir}/objects/info/commit-graph`)
  const outcomes = new Set()
  for (let round = 0; round < 3000; round++) {
    try {
      const graph = new CommitGraph([mutate(file, random, round % 2 ? 90 : file.length)], 'sha1')
      for (const id of commits) graph.get(at(id))
      outcomes.add('graph')
    } catch (error) {
      outcomes.add(error instanceof GitError ? 'refusal' : error)
    }
  }
  t.deepEqual([...outcomes].sort(), ['graph', 'refusal'])
  t.end()
})
