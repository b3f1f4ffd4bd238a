import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { testExamples } from '../support/examples.js'
import { fsck, git, refsOf } from '../support/git.js'
import { objectFilesAndLocks, tryGit } from '../support/our-servers.js'

testExamples('docs/guides/policy.md', {
  'the server refuses a push for each rule, and accepts one that follows them': {
    ports: [8080],
    async request(t, { cwd, hosts }) {
      const [served, work] = [join(cwd, 'repos/project.git'), join(cwd, 'work')]
      git(cwd, 'clone', served, work)
      const push = (refspec) => tryGit(work, 'push', `http://${hosts[0]}/project.git`, refspec)
      function commit(message, path, content = 'text') {
        mkdirSync(dirname(join(work, path)), { recursive: true })
        writeFileSync(join(work, path), content)
        git(work, 'add', path)
        git(work, 'commit', '-m', message)
      }
      const stateOfServer = () => [refsOf(served), objectFilesAndLocks(served)]
      const before = stateOfServer()
      async function assertRefused(reason, refspec = 'main') {
        const { status, stderr } = await push(refspec)
        t.match(stderr, new RegExp(`! \\[remote rejected\\] .* \\(${reason}\\)`))
        t.deepEqual([status, stateOfServer()], [1, before], 'nothing is stored')
        git(work, 'reset', '--hard', 'origin/main')
      }

      commit('tidy up', 'a.txt')
      commit('fix: a good message on top', 'b.txt')
      await assertRefused('\\w{7}: start with feat:, fix: or docs:')
      commit('feat: add a video', 'video', 'x'.repeat(1e6 + 1))
      git(work, 'tag', 'video', 'main:video')
      await assertRefused('blob \\w{40} is over 1 MB')
      await assertRefused('blob \\w{40} is over 1 MB', 'refs/tags/video')
      commit('feat: add settings', 'config/.env')
      git(work, 'rm', 'config/.env')
      commit('fix: delete them again', 'c.txt')
      await assertRefused('\\w{7}: config/.env may hold a secret')

      commit('feat: add a file of the largest size', 'large', 'x'.repeat(1e6))
      t.equal((await push('main')).status, 0)
      t.equal(git(served, 'rev-parse', 'main'), git(work, 'rev-parse', 'main'))
      t.equal((await push('main~3:refs/heads/old')).status, 0, 'old messages are not checked')
      t.equal((await push(':topic')).status, 0)
      t.doesNotThrow(() => fsck(served))
    },
  },
})
