// Packs a repository several times in one process, opening it anew as a server does for each
// request. Prints what each run took.
//   echo '[OPTIONS, ...]' | node pack-again.js REPO
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { json } from 'node:stream/consumers'
import { finished } from 'node:stream/promises'
import { packObjects } from '../../../lib/pack-objects/pack-objects.js'
import { openRepository } from '../../../lib/store/disk/open.js'

const runs = []
for (const options of await json(process.stdin)) {
  const delay = monitorEventLoopDelay({ resolution: 1 })
  delay.enable()
  const [started, used] = [performance.now(), process.cpuUsage()]
  const repo = await openRepository(process.argv[2])
  const pack = packObjects(repo, options)
  await finished(pack.resume())
  await repo.close()
  const { user, system } = process.cpuUsage(used)
  delay.disable()
  runs.push({
    seconds: (performance.now() - started) / 1000,
    cpu: (user + system) / 1e6,
    megabytes: (process.resourceUsage().maxRSS * 1024) / 1e6,
    stall: delay.max / 1e6,
    objects: pack.statistics.objects,
  })
}
console.log(JSON.stringify(runs))
