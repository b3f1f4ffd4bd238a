// One operation in a process of its own, which prints how it ended and its peak memory.
//   node capped.js lsRemote|clone|push URL DIR VERSION, or daemon|http '' DIR
import { createServer } from 'node:http'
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
  daemon: () => serve(git.daemon),
  http: () => serve((all) => createServer(git.httpHandler(all))),
}

const { code, message } = await operations[operation]().then(
  () => ({ message: 'accepted' }),
  (error) => error,
)
const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage()
const seconds = (userCPUTime + systemCPUTime) / 1e6
console.log(JSON.stringify({ code, message, megabytes: Math.round(maxRSS / 1024), seconds }))
process.exit()
