// What only a hidden ref reaches stays hidden, in every kind of request, and with every
// optimization of the walk.
import { cpSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import test from 'tape'
import { compact, initDfsRepository, memoryStore } from '../../dfs.js'
import { createBundle, openRepository, uploadPack } from '../../index.js'
import { importRepository } from '../support/blob-stores.js'
import { git } from '../support/git.js'
import { objectsOf } from '../support/history.js'
import { answerTo, ourDaemon, ourHttp } from '../support/our-servers.js'
import { idsIn } from '../support/packing.js'
import {
  blob,
  buildPack,
  commit,
  extend,
  idOf,
  incompressibleBytes,
  tag,
  tree,
} from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { indexWithGit, fetchPackFrom, sendPackTo } from '../support/streams.js'

function commitOf(file, ...parents) {
  const root = tree(['100644', 'file', idOf(file)])
  return [commit(idOf(root), ...parents.map(idOf)), root, file]
}
// The open file is the start of the secret one, so git stores it as a delta of that.
const open = commitOf(blob(incompressibleBytes(2000)))
const secret = commitOf(extend(open[2], 'the password')[0], open[0])
secret.push(tag(idOf(open[0]), 'commit'))
const source = indexWithGit(buildPack([...open, ...secret]))
git(source, 'update-ref', 'refs/heads/main', idOf(open[0]))
git(source, 'update-ref', 'refs/heads/secret', idOf(secret[0]))
git(source, 'update-ref', 'refs/tags/secret', idOf(secret[3]))
git(source, '-c', 'repack.writeBitmaps=false', 'repack', '-adf')
const visible = objectsOf(source, 'main')
const hiding = { hideRefs: ['refs/heads/secret', 'refs/tags/secret'] }

const repositories = {
  'a remembered walk': () => openRepository(source),
  'a bitmap and a commit-graph'() {
    const dir = join(scratch(), 'repo.git')
    cpSync(source, dir, { recursive: true })
    git(dir, 'repack', '-adb')
    git(dir, 'commit-graph', 'write', '--reachable')
    return openRepository(dir)
  },
  async 'a compacted blob store'() {
    const repo = await initDfsRepository(memoryStore(), 'r', { initialBranch: 'main' })
    await importRepository(repo, source)
    await compact(repo)
    return repo
  },
}

for (const [shortcut, make] of Object.entries(repositories)) {
  test(`with ${shortcut}, no hidden object can be obtained by id, by a have or as a base`, async (t) => {
    const repo = await make()
    t.teardown(() => repo.close())
    const whole = await fetchPackFrom(uploadPack(repo), { want: () => true })
    t.equal(idsIn(whole.pack).length, 7, 'a client that may see every ref fetches first')

    const fetching = { ...hiding, allowWants: 'reachable' }
    const options = { open: () => repo, close() {}, uploadPack: fetching, receivePack: hiding }
    for (const start of [ourDaemon, ourHttp]) {
      const url = (await start(options)).url('/r')
      for (const version of [0, 2]) {
        const fetchWith = (request) => fetchPackFrom(url, { version, ...request })
        // Git indexes these packs with no repository, so none has a base outside itself.
        for (const have of [undefined, secret.map(idOf)]) {
          const { pack } = await fetchWith({ want: () => true, have, thin: true, includeTag: true })
          t.same(idsIn(pack), visible)
        }
        const answers = []
        for (const object of [open[2], ...secret]) {
          const { error } = await fetchWith({ want: [idOf(object)] })
          answers.push(error ? /not our ref/.test(error.message) : 'sent')
        }
        t.same(answers, ['sent', true, true, true, true])
      }

      const reasons = []
      for (const base of [secret[2], open[2]]) {
        const [file, entry] = extend(base, url)
        const [top, root] = commitOf(file)
        const commands = [{ name: `refs/heads/secret-${reasons.length}`, to: idOf(top) }]
        const { statuses } = await sendPackTo(url, { commands }, buildPack([top, root, entry]))
        reasons.push(statuses[0].reason)
        await repo.refs.update([{ ...commands[0], to: null }])
      }
      t.same(reasons, ['unpacker error', undefined])
    }

    const haves = secret.map((object) => `have ${idOf(object)}`)
    const request = script(`want ${idOf(open[0])} multi_ack_detailed`, null, ...haves, null)
    const server = uploadPack(repo, { ...fetching, stateless: 'request' })
    t.equal((await answerTo(server, request)).text, '0008NAK\n')

    const bundle = await buffer(createBundle(repo, { revisions: ['main'] }))
    t.same(
      idsIn(bundle.subarray(bundle.indexOf('PACK'))),
      visible,
      'nor is one in a bundle of the rest',
    )
  })
}

test('the HTTP server gives no file to a dumb client', async (t) => {
  git(source, 'update-server-info')
  const { url } = await ourHttp({ uploadPack: hiding })
  const packs = readdirSync(join(source, 'objects/pack')).map((name) => `objects/pack/${name}`)
  for (const file of ['info/refs', 'HEAD', 'refs/heads/secret', 'objects/info/packs', ...packs]) {
    const response = await fetch(`${url(source)}/${file}`)
    t.match(`${response.status} ${await response.text()}`, /^404 not found/, file)
  }
})
