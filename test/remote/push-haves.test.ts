import test from 'tape'
import { openRepository, packObjects } from '../../index.js'
import { havesForPush } from '../../lib/remote/push-haves.js'
import { git, sampleRepository } from '../support/git.js'

test("peeling the remote's tags beforehand leaves a push's pack as it was", async (t) => {
  const dir = sampleRepository()
  git(dir, 'pack-refs', '--all')
  const repo = await openRepository(dir)
  t.teardown(() => repo.close())
  const [main, tag, tagged] = git(dir, 'rev-parse', 'main', 'v1', 'v1^{}').split('\n')
  const pack = async (want, have) =>
    Buffer.concat(await packObjects(repo, { want, have }).toArray())

  t.deepEqual([...(await havesForPush(repo, [tag], [main]))], [tagged])
  for (const want of [[main], [tag], [tagged]]) {
    const peeled = await pack(want, await havesForPush(repo, [tag], want))
    t.ok(peeled.equals(await pack(want, [tag])))
  }
})
