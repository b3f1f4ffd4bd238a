import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { testExamples } from '../support/examples.js'
import { fsck, git } from '../support/git.js'

const allowFilters = ({ remote }) => git(remote('project'), 'config', 'uploadpack.allowFilter', '1')

testExamples('docs/open-remote.md', {
  'a file is read and committed, and the program exits': {
    before: allowFilters,
    prints: /^Keep a copy\nmain \d+\n$/,
    check(t, { remote }) {
      const [copy, original] = ['copy.txt', 'dir0/file0.txt'].map((path) =>
        git(remote('project'), 'rev-parse', `main:${path}`),
      )
      t.equal(copy, original)
      t.equal(fsck(remote('project')), '')
    },
  },
  'several files of one commit are read': {
    prints: /^3 files of \w{40}\n$/,
    check: (t, { remote, stdout }) =>
      t.ok(stdout.includes(git(remote('project'), 'rev-parse', 'main'))),
  },
  'a partial clone fetches a file': {
    before: allowFilters,
    prints: /^line 1 of a file/,
    check(t, { cwd }) {
      const names = readdirSync(join(cwd, 'partial.git/objects/pack'))
      t.equal(names.filter((name) => name.endsWith('.promisor')).length, 2)
      t.equal(fsck(join(cwd, 'partial.git')), '')
    },
  },
})
