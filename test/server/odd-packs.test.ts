import { join } from 'node:path'
import test from 'tape'
import { emptyRepository, fsck, git } from '../support/git.js'
import { gitAsync, ourDaemon } from '../support/our-servers.js'
import { blob, buildPack, extend, idOf } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { sendPackTo } from '../support/streams.js'

test('a chain thousands deep, each delta before its base, and an empty blob can be pushed and cloned', async (t) => {
  const [empty, root] = [blob(''), blob('a')]
  const entries = [root]
  let last = root
  for (let depth = 0; depth < 3000; depth++) {
    const [next, delta] = extend(last, 'b')
    entries.unshift(delta)
    last = next
  }
  const url = (await ourDaemon()).url(emptyRepository())
  const commands = Object.entries({ last, empty }).map(([name, object]) => ({
    name: `refs/tags/${name}`,
    to: idOf(object),
  }))
  const { statuses } = await sendPackTo(url, { commands }, buildPack([...entries, empty]))
  t.deepEqual(
    statuses.map((status) => status.ok),
    [true, true],
  )

  const copy = join(scratch(), 'copy.git')
  await gitAsync('.', 'clone', '--mirror', url, copy)
  t.deepEqual(
    [git(copy, 'cat-file', '-s', 'last'), git(copy, 'cat-file', '-s', 'empty'), fsck(copy)],
    ['3001', '0', ''],
  )
})
