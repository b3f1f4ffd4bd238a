// Brings one pack from a git:// server to a file:  receive.js WAY URL FILE
import { createHash } from 'node:crypto'
import { createWriteStream } from 'node:fs'
import { createRequire } from 'node:module'
import net from 'node:net'
import { Transform } from 'node:stream'

const [way, url, file] = process.argv.slice(2)
const socket = () => net.connect(new URL(url).port, '127.0.0.1')
const output = createWriteStream(file)

async function ours(sink) {
  const { connect, fetchPack } = await import('../../../index.js')
  const client = fetchPack({ want: () => true })
  client.pipe(connect(url)).pipe(client)
  client.pack.pipe(sink)
}

/** Takes about 128 MiB a second. */
function slowly() {
  let count = 0
  const transform = (chunk, _, done) =>
    ++count % 16 ? done(null, chunk) : setTimeout(done, 8, null, chunk)
  const stream = new Transform({ transform })
  stream.pipe(output)
  return stream
}

const ways = {
  ours: () => ours(output),
  slow: () => ours(slowly()),
  bare() {
    const hash = createHash('sha1')
    const connection = socket().on('data', (chunk) => hash.update(chunk))
    connection.write('00000009done\n')
    connection.pipe(output)
  },
  old() {
    const require = createRequire(import.meta.url)
    const client = require('git-fetch-pack')(url, (_, ready) => setImmediate(ready, true))
    client.pipe(require('git-transport-protocol')(socket())).pipe(client)
    client.pack.pipe(output)
  },
}
await ways[way]()
