import test from 'tape'
import { outgoing } from '../../../lib/pack/write/object-to-pack.js'
import { PackOutput } from '../../../lib/pack/write/output.js'
import { writeEntries } from '../../../lib/pack/write/writer.js'
import { Pacer } from '../../../lib/util/time-slicer.js'
import { emptyRepository } from '../../support/git.js'
import { opened } from '../../support/history.js'
import { entriesOf, idsIn, packed } from '../../support/packing.js'
import { blob, buildPack, commit, extend, idOf, noise, sealed, tree } from '../../support/packs.js'
import { accept } from '../../support/streams.js'

test('a delta that there was no room to keep is made again, after its base', async (t) => {
  const base = blob(noise(5000))
  const objects = [extend(base, 'more')[0], base]
  const entries = objects.map(({ data }, at) => ({
    ...outgoing(at, 'blob', 0, false),
    size: data.length,
  }))
  entries[0].base = entries[1]
  const out = new PackOutput('sha1', 2)
  const options = {
    source: { read: async (at) => objects[at].data },
    ofsDelta: true,
    pacer: new Pacer(),
  }
  const chunks = []
  for await (const chunk of writeEntries(entries, out, options)) chunks.push(chunk)
  const written = entriesOf(sealed(Buffer.concat([...chunks, out.take()])))
  t.deepEqual(
    written.map(({ id, depth }) => [id, depth]),
    [
      [idOf(base), 0],
      [idOf(objects[0]), 1],
    ],
  )
})

test('trees stored in a chain a thousand deep are walked, copied and cut', async (t) => {
  const blobs = Array.from({ length: 1000 }, (_, at) => blob(`${at}`))
  const entryFor = (at) => tree(['100644', `${1000 + at}`, idOf(blobs[at])])
  const trees = [entryFor(0)]
  const entries = [trees[0]]
  const commits = [commit(idOf(trees[0]))]
  for (let at = 1; at < blobs.length; at++) {
    const [longer, { data }] = extend(trees[at - 1], entryFor(at).data)
    trees.push(longer)
    entries.push({ base: at - 1, data })
    commits.push(commit(idOf(longer), idOf(commits[at - 1])))
  }
  const stored = buildPack([...entries, ...blobs, ...commits])
  const repo = await opened(t, accept(stored, emptyRepository(), []))
  const want = [idOf(commits.at(-1))]
  t.ok((await packed(repo, { want })).pack.equals(stored))
  const { pack } = await packed(repo, { want, depth: 100 })
  t.deepEqual(idsIn(pack), idsIn(stored))
  t.equal(Math.max(...entriesOf(pack).map(({ depth }) => depth)), 100)
})
