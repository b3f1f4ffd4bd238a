import test from 'tape'
import { objectToPack } from '../../../lib/pack/write/object-to-pack.js'
import { PackOutput } from '../../../lib/pack/write/output.js'
import { writeEntries } from '../../../lib/pack/write/writer.js'
import { TimeSlicer } from '../../../lib/util/time-slicer.js'
import { emptyRepository } from '../../support/git.js'
import { openForTest } from '../../support/history.js'
import { entriesOf, idsIn, packToBuffer } from '../../support/packing.js'
import {
  blob,
  buildPack,
  commit,
  extend,
  idOf,
  incompressibleBytes,
  withTrailer,
  tree,
} from '../../support/packs.js'
import { indexWithGit } from '../../support/streams.js'

test('a delta that was not cached is recomputed, and written after its base', async (t) => {
  const base = blob(incompressibleBytes(5000))
  const objects = [extend(base, 'more')[0], base]
  const entries = objects.map(({ data }, at) => ({
    ...objectToPack(at, 'blob', 0, false),
    size: data.length,
  }))
  entries[0].base = entries[1]
  const out = new PackOutput('sha1', 2)
  const options = {
    source: { read: async (at) => objects[at].data },
    ofsDelta: true,
    slicer: new TimeSlicer(),
  }
  const chunks = []
  for await (const chunk of writeEntries(entries, out, options)) chunks.push(chunk)
  const written = entriesOf(withTrailer(Buffer.concat([...chunks, out.take()])))
  t.deepEqual(
    written.map(({ id, depth }) => [id, depth]),
    [
      [idOf(base), 0],
      [idOf(objects[0]), 1],
    ],
  )
})

test('trees stored in a chain a thousand deep are walked, copied, and rewritten with shorter chains', async (t) => {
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
  const repo = await openForTest(t, indexWithGit(stored, emptyRepository(), []))
  const want = [idOf(commits.at(-1))]
  t.ok((await packToBuffer(repo, { want })).pack.equals(stored))
  const { pack } = await packToBuffer(repo, { want, depth: 100 })
  t.deepEqual(idsIn(pack), idsIn(stored))
  t.equal(Math.max(...entriesOf(pack).map(({ depth }) => depth)), 100)
})
