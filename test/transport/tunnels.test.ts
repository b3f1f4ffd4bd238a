// Proxies that stall or refuse, which the real ones in gateways.test.ts will not do on demand.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { inspect } from 'node:util'
import test from 'tape'
import { lsRemote } from '../../index.js'
import { closedPort, listen } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

const url = `https://127.0.0.1:${await closedPort()}/repo.git`

test('the signal releases a connection that waits for its tunnel', async (t) => {
  for (const scheme of ['http', 'socks5h', 'socks4']) {
    const silent = createServer()
    const controller = new AbortController()
    const proxy = `${scheme}://127.0.0.1:${await listen(silent)}`
    const failure = failureOf(lsRemote(url, { proxy, signal: controller.signal }))
    const [socket] = await once(silent, 'connection')
    await once(socket, 'data')
    controller.abort()
    // The SOCKS library would hang up by itself after 30 s.
    await once(socket, 'close', { signal: AbortSignal.timeout(20_000) })
    t.equal((await failure).code, 'ABORTED', scheme)
  }
})

test("a SOCKS proxy is sent the URL's login, which no error repeats", async (t) => {
  const received = []
  const [WANTS_LOGIN, REFUSED] = [Buffer.of(5, 2), Buffer.of(1, 1)]
  const refusing = createServer((socket) =>
    socket.on('data', (data) => socket.write(received.push(data) === 1 ? WANTS_LOGIN : REFUSED)),
  )
  const proxy = `socks5h://me:hunter%32@127.0.0.1:${await listen(refusing)}`
  const error = await failureOf(lsRemote(url, { proxy }))
  t.equal(received[1].toString('latin1'), '\x01\x02me\x07hunter2')
  t.match(error.message, /through the proxy .*Authentication failed/)
  t.doesNotMatch(inspect(error, { depth: Infinity }), /hunter2/)
})
