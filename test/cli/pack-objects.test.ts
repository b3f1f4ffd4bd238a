import test from 'tape'
import { cli, git, gitBytes } from '../support/git.js'
import { randomHistory } from '../support/history.js'
import { typeCodesIn, idsIn } from '../support/packing.js'

test("the command takes git's input and flags, and packs the same objects", async (t) => {
  const { dir } = randomHistory(9)
  const blob = git(dir, 'rev-parse', 'blob^{}')
  for (const [flags, input] of [
    [['--revs'], 'main\n--not\nmain~1\n'],
    [['--revs', '--include-tag', '--delta-base-offset'], 'v1^0\n'],
    [['--all', '--filter=tree:2'], ''],
    [['--revs'], `--shallow ${git(dir, 'rev-parse', 'main')}\nmain\n`],
    [[], `${blob} some name\n`],
  ]) {
    const args = ['pack-objects', '--stdout', ...flags]
    const { bytes, stderr } = await cli(['-C', dir, ...args], { input })
    t.equal(stderr, '')
    t.deepEqual(idsIn(bytes), idsIn(gitBytes(dir, args, input)), flags.join(' '))
    t.equal(typeCodesIn(bytes).has(6), flags.includes('--delta-base-offset'))
  }
  const all = ['pack-objects', '--stdout', '--all']
  const twice = await cli(['-C', dir, ...all, '--filter=tree:2', '--filter=blob:none'])
  t.deepEqual(
    idsIn(twice.bytes),
    idsIn(gitBytes(dir, [...all, '--filter=combine:tree:2+blob:none'], '')),
  )
  const shown = await cli(['-C', dir, 'pack-objects', '--stdout', '--all', '--progress'])
  t.match(shown.stderr, /Writing objects: 100%.*\nTotal \d+ \(delta \d+\), reused \d+/)
  const bad = await cli(['-C', dir, 'pack-objects', '--stdout', '--revs'], { input: 'nope\n' })
  t.deepEqual([bad.status, bad.stdout], [128, ''])
  t.match(bad.stderr, /bad revision 'nope'/)
})
