// Each stream's entry point: what it loads, and that the codecs run in a browser.
import { join } from 'node:path'
import { runInNewContext } from 'node:vm'
import { build } from 'esbuild'
import test from 'tape'
import * as root from '../index.js'

const names = {
  'pkt-line': 'pktLine',
  'side-band': 'sideBand',
  advertisement: 'advertisement',
  negotiator: 'negotiator',
  commands: 'commands',
  'fetch-pack': 'fetchPack',
  'send-pack': 'sendPack',
}
const entries = join(import.meta.dirname, '../entries')

test("an entry point has the root's stream, and loads no storage, server or transport", async (t) => {
  for (const [entry, name] of Object.entries(names)) {
    const module = await import(`../entries/${entry}.js`)
    t.ok(Object.keys(module).join() === name && module[name] === root[name], entry)
    const { metafile } = await build({
      entryPoints: [join(entries, `${entry}.js`)],
      ...{ bundle: true, write: false, metafile: true, packages: 'external', platform: 'node' },
    })
    const folders = Object.keys(metafile.inputs).flatMap(
      (path) => /lib\/(.+?)\//.exec(path)?.[1] ?? [],
    )
    t.deepEqual(
      folders.filter((folder) => !/^(util|object|protocol|client)$/.test(folder)),
      [],
    )
  }
})

test("pkt-line, side-band and advertisement run with only a browser's globals", async (t) => {
  const contents = `
    import { advertisement } from './advertisement.js'
    import { pktLine } from './pkt-line.js'
    import { sideBand } from './side-band.js'
    const ref = { name: 'refs/heads/ü', hash: 'a'.repeat(40), commit: null }
    const wire = (packets) => packets.pipe(pktLine.encode()).pipe(pktLine.decode())
    const listing = wire(advertisement.encode().end(ref)).pipe(advertisement({ timeout: 5000 }))
    const bands = wire(sideBand.mux().end({ band: 2, data: 'hello' })).pipe(sideBand.demux())
    Promise.all([listing.resume().refs.toArray(), bands.toArray()]).then(
      ([[{ name }], [{ data }]]) => done(name + ' ' + data),
      done,
    )`
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: entries },
    ...{ bundle: true, write: false, platform: 'browser' },
  })
  const globals = { setTimeout, clearTimeout, queueMicrotask, performance, TextDecoder }
  const result = await new Promise((done) => {
    const context = { ...globals, AbortController, AbortSignal, done }
    runInNewContext(`globalThis.self = globalThis; ${outputFiles[0].text}`, context)
  })
  t.equal(result, 'refs/heads/ü hello')
})
