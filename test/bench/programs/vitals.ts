// Preloaded into a server. At each SIGUSR2 it reports on itself, and on the time since the last.
import { readdirSync } from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { isMainThread } from 'node:worker_threads'

if (isMainThread) {
  const delay = monitorEventLoopDelay({ resolution: 2 })
  let since = process.cpuUsage()
  delay.enable()
  process.on('SIGUSR2', () => {
    const { user, system } = process.cpuUsage(since)
    const stall = delay.max / 1e6
    globalThis.gc()
    const vitals = {
      stall,
      cpu: (user + system) / 1e6,
      megabytes: (process.resourceUsage().maxRSS * 1024) / 1e6,
      heap: process.memoryUsage().heapUsed / 1e6,
      descriptors: readdirSync('/dev/fd').length,
    }
    // The collection above is no stall of the server's.
    setTimeout(() => {
      delay.reset()
      since = process.cpuUsage()
      process.stderr.write(`vitals ${JSON.stringify(vitals)}\n`)
    }, 20)
  })
}
