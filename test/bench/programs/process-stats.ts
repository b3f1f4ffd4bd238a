// Preloaded into a server. At each SIGUSR2 it reports on itself, and on the time since the last.
import { readdirSync, readFileSync } from 'node:fs'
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
    const stats = {
      stall,
      cpu: (user + system) / 1e6,
      // Node's own maxRSS starts at that of the process that forked this one.
      megabytes: (/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1] * 1024) / 1e6,
      heap: process.memoryUsage().heapUsed / 1e6,
      descriptors: readdirSync('/dev/fd').length,
    }
    // The collection above is no stall of the server's.
    setTimeout(() => {
      delay.reset()
      since = process.cpuUsage()
      process.stderr.write(`stats ${JSON.stringify(stats)}\n`)
    }, 20)
  })
}
