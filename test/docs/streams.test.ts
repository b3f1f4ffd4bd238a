// The examples of docs/streams.md.
import { join } from 'node:path'
import { testExamples } from '../support/examples.js'
import { fsck, git } from '../support/git.js'

testExamples('docs/streams.md', {
  'one chain fetches and another pushes': {
    prints: /^\{ name: 'refs\/heads\/copy', ok: true \}\n$/,
    check: (t, { cwd }) =>
      t.equal(
        git(join(cwd, 'repos/project.git'), 'rev-parse', 'copy'),
        git(join(cwd, 'project.git'), 'rev-parse', 'main'),
      ),
  },
  'fetchPack makes a shallow fetch': {
    prints: /^[1-9]\d+ \[[^]*refs\/heads\/main[^]*refs\/tags\/v1[^]*\] \[\s+'[0-9a-f]{40}'/,
  },
  'sendPack copies a branch between two remotes': {
    prints: /^\{ name: 'refs\/heads\/main', ok: true \}\n$/,
    check(t, { remote }) {
      t.equal(
        git(remote('backup'), 'rev-parse', 'main'),
        git(remote('project'), 'rev-parse', 'main'),
      )
      t.equal(fsck(remote('backup')), '')
    },
  },
  'transport lists refs over a socket': { prints: /^HEAD\nrefs\/heads\/main\n/ },
  'a registered scheme lists refs': { prints: /name: 'refs\/heads\/topic'/ },
  'an advertisement is encoded and decoded': {
    prints: /target: 'refs\/heads\/main'[^]*'ofs-delta'/,
  },
})
