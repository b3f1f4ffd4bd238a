// Secrets in URLs other than HTTP's. The servers are scripted, since git never repeats one.
import { createServer } from 'node:net'
import test from 'tape'
import { lsRemote, registerScheme } from '../../index.js'
import { pkt, replay } from '../support/scripted.js'
import { listen } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

const messageOf = async (url, options?) => (await failureOf(lsRemote(url, options))).message
/** Options that run a shell script in place of ssh. */
const asSsh = (script) => ({ sshCommand: `${script} #`, sshVariant: 'ssh' })

test('a password or a token is hidden in the ERR line of a git:// server, and in the trace', async (t) => {
  const server = createServer((socket) => socket.resume().end(pkt('ERR me: bad s3cret!')))
  const host = `127.0.0.1:${await listen(server)}`
  for (const url of [`git://me:s3cret%21@${host}/x`, `git://s3cret!@${host}/x`]) {
    const lines = []
    const message = await messageOf(url, { trace: (line) => lines.push(line) })
    t.equal(message, 'remote error: me: bad ***')
    t.match(lines.join(''), /ERR me: bad \*\*\*/)
  }
})

test('a password is hidden in all that ssh prints, and the user name is not', async (t) => {
  const url = 'ssh://git:s3cret@127.0.0.1/x'
  const failing = asSsh('echo git: bad s3cret >&2; exit 1')
  t.match(await messageOf(url, failing), /status 1: git: bad \*\*\*\n/)
  t.match(await messageOf(url, { ...failing, limits: { reasonBytes: 5 } }), /status 1: \*\*\*\n/)
  t.equal(await messageOf(url, asSsh('printf "0012ERR bad s3cret"')), 'remote error: bad ***')
})

test("a registered scheme's secrets are hidden in ERR lines and in its handler's errors", async (t) => {
  t.teardown(registerScheme('echo', (url) => replay(pkt(`ERR ${url}`))))
  t.teardown(registerScheme('broken', (url) => Promise.reject(new Error(`no route to ${url}`))))
  t.equal(await messageOf('echo://me:s3cret@h/x'), 'remote error: echo://me:***@h/x')
  t.equal(await messageOf('echo://h/x?key=s3cret'), 'remote error: echo://h/x?key=***')
  const error = await failureOf(lsRemote('broken://s3cret@h/x'))
  t.match(error.message, /no route to broken:\/\/\*\*\*@h/)
  t.deepEqual([error.code, error.cause], ['CALLBACK_FAILED', undefined])
})
