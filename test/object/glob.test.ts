import test from 'tape'
import { globMatcher } from '../../lib/object/glob.js'
import { addCommits, emptyRepository, git, gitBytes } from '../support/git.js'

test('a glob matches the names that it matches for git', (t) => {
  const dir = emptyRepository()
  const tip = addCommits(dir, 1)
  const names = ['a', 'a-b', 'a]b', 'ab', 'az', 'dir/a/b', 'dir/b', 'v1', 'vX', 'z', 'é']
  const commands = names.map((name) => `create refs/tags/${name} ${tip}\n`)
  gitBytes(dir, ['update-ref', '--stdin'], commands.join(''))

  const patterns = String.raw`* a*b *b d*/b ? ?? \a a\ a[ a[b [z-a] [!a] [^a] a[]]b a[!]]b a[\]]b a[x-]b
    a[a-c] a[a-\z] v[[:digit:]] v[![:upper:]] v[[:nope:]] v[[:digit] v[[:digit:]-Z] dir?b dir[/]b`
  for (const pattern of patterns.split(/\s+/)) {
    const matching = names.filter(globMatcher(pattern)).join('\n')
    t.equal(matching, git(dir, 'tag', '--list', pattern), pattern)
  }
  t.end()
})

test('in a path, only two stars between slashes cross a slash', (t) => {
  const paths = ['a', 'a/b', 'a/x/b', 'a/x/y/b', 'ab', 'b']
  for (const [pattern, expected] of Object.entries({
    'a*': 'a ab',
    'a**b': 'ab',
    'a?b': '',
    'a[!x]b': '',
    'a/*/b': 'a/x/b',
    'a/**/b': 'a/b a/x/b a/x/y/b',
    'a/**': 'a/b a/x/b a/x/y/b',
    '**/b': 'a/b a/x/b a/x/y/b b',
  })) {
    t.equal(paths.filter(globMatcher(pattern, { isPath: true })).join(' '), expected, pattern)
  }
  t.ok(globMatcher('A/[a-c]', { ignoreCase: true })('a/B'))
  t.end()
})

test('a pattern with many stars does not backtrack exponentially', (t) => {
  t.notOk(globMatcher(`${'*a'.repeat(40)}*b`)('a'.repeat(10_000)))
  t.notOk(globMatcher(`${'**/a/'.repeat(40)}b`, { isPath: true })('a/'.repeat(2000)))
  t.end()
})
