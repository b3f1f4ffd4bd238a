// Forking this process costs more than a small git command does, so one shell starts them all.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { shellQuote } from '../../lib/util/child-process.js'
import { closedPort } from '../support/servers.js'

const shell = spawn('sh', { stdio: ['pipe', 'pipe', 'inherit'] })
const lines = createInterface(shell.stdout)[Symbol.asyncIterator]()

/** Runs git, one command at a time. Returns its status, and both its outputs as lines. */
export async function runGit(...args) {
  shell.stdin.write(
    `git ${args.map(shellQuote).join(' ')} </dev/null 2>&1; printf '\\n\\0%s\\n' $?\n`,
  )
  const output = []
  for (;;) {
    const { value } = await lines.next()
    if (value.startsWith('\0'))
      return { status: Number(value.slice(1)), output: output.filter(Boolean) }
    output.push(value)
  }
}

const port = await closedPort()
const flags = [
  '--verbose',
  '--export-all',
  '--enable=receive-pack',
  '--listen=127.0.0.1',
  `--port=${port}`,
]
const daemon = spawn('git', ['daemon', ...flags], { stdio: ['ignore', 'ignore', 'pipe'] })
await once(daemon.stderr, 'data')
daemon.stderr.resume()

export const listeningDaemon = { url: (dir) => `git://127.0.0.1:${port}${dir}` }

export function stop() {
  shell.stdin.end()
  daemon.kill()
}
process.on('exit', stop)
