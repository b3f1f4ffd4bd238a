// A connection to one of our servers that can be cut.
import { connect, createServer } from 'node:net'
import { ourDaemon, ourHttp, until } from '../support/our-servers.js'
import { listen } from '../support/servers.js'

/** `open` returns the repository at a path. */
export async function brokenConnection(scheme, open) {
  const sockets = new Set()
  let [budget, requests, cuts] = [Infinity, 0, 0]
  const served = await (scheme === 'git' ? ourDaemon : ourHttp)({
    open: (name) => (requests++, open(`/${name}`)),
  })
  const proxy = createServer((near) => {
    const beyond = connect(served.port, '127.0.0.1')
    sockets.add(beyond.on('close', () => sockets.delete(beyond)))
    for (const [from, to] of [
      [near, beyond],
      [beyond, near],
    ]) {
      from.on('error', () => {}).on('close', () => to.end())
      from.setNoDelay().on('data', (chunk) => {
        to.write(chunk.subarray(0, Math.max(budget, 0)))
        if ((budget -= chunk.length) >= 0) return
        beyond.end()
        if (cuts % 2) near.resetAndDestroy()
        else near.end()
      })
    }
  })
  const port = await listen(proxy)

  return {
    url: (dir) => `${scheme}://127.0.0.1:${port}${dir}`,
    /**
     * The result of `work` with the connection cut after `bytes` in either direction. False if it
     * needs fewer.
     */
    async cutAfter(bytes, work) {
      budget = bytes
      cuts++
      const outcome = await work()
      for (const socket of sockets) socket.end()
      await until(() => sockets.size === 0 && served.outcomes.length >= requests)
      return budget < 0 && outcome
    },
  }
}
