// One operation in a process of its own, which prints how it ended and its peak memory.
//   node memory-capped.js lsRemote|clone|push URL DIR VERSION, daemon|http '' DIR, or index|parse FILE DIR
import { createReadStream, existsSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import * as git from '../../index.js'

const [operation, url, dir, asked] = process.argv.slice(2)
const options = { version: Number(asked) }
const open = () => git.openRepository(dir)

/** Prints its port, and serves until a request fails. */
const serve = (create) =>
  new Promise((_, reject) => {
    const server = create({ open, allowPush: true, log: ({ error }) => error && reject(error) })
    server.listen(0, '127.0.0.1', () => console.log(server.address().port))
  })

const operations = {
  lsRemote: () => git.lsRemote(url, options),
  clone: () => git.clone(url, dir, options),
  push: async () => git.push(await open(), url, { refspecs: [':refs/heads/main'] }),
  // As on a machine with many cores.
  async index() {
    const indexer = git.indexPack(await open(), { threads: 4, links: true })
    return createReadStream(url).pipe(indexer).result
  },
  parse() {
    const sink = new Writable({ objectMode: true, write: (_, __, done) => done() })
    return pipeline(createReadStream(url), git.parsePack(), sink)
  },
  daemon: () => serve(git.daemon),
  http: () => serve((all) => createServer(git.httpHandler(all))),
}

const { code, message } = await operations[operation]().then(
  () => ({ message: 'accepted' }),
  (error) => error,
)
const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage()
const seconds = (userCPUTime + systemCPUTime) / 1e6
// On Linux, maxRSS starts at that of the process that forked this one.
const STATUS = '/proc/self/status'
const peak = existsSync(STATUS) ? /VmHWM:\s*(\d+)/.exec(readFileSync(STATUS, 'utf8'))[1] : maxRSS
console.log(JSON.stringify({ code, message, megabytes: Math.round(peak / 1024), seconds }))
process.exit()
