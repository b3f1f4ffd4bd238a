// The examples of docs/maintenance.md.
import { join } from 'node:path'
import { packFiles, packOf, verifyWithGit } from '../compact/support.js'
import { testCommands, testExamples } from '../support/examples.js'
import { fsck } from '../support/git.js'
import { writeObject } from '../support/history.js'

function isCompacted(t, { cwd }) {
  verifyWithGit(join(cwd, 'project.git'))
  t.equal(packFiles(join(cwd, 'project.git'), 'bitmap').length, 1)
}

testCommands('docs/maintenance.md', 'the command compacts', {
  prints: /^(packs: 1, objects dropped: 0, files deleted: \d+\n){2}$/,
  check: isCompacted,
})

testExamples('docs/maintenance.md', {
  'compact keeps an unreachable object, and then drops it': {
    prints: /^\{ packs: 2, dropped: 0, .*\n\{ packs: 1, dropped: 1, /,
    check: isCompacted,
  },
  'close waits for the merge after a fetch': {
    before({ cwd }) {
      const dir = join(cwd, 'project.git')
      for (const text of ['a', 'b']) packOf(dir, [writeObject(dir, 'blob', text)])
    },
    check(t, { cwd }) {
      t.equal(packFiles(join(cwd, 'project.git')).length, 1)
      fsck(join(cwd, 'project.git'))
    },
  },
})
