// Preloaded into a command. At exit it writes the event loop's longest stall, in milliseconds, to
// the file that STALL_FILE names.
import { writeFileSync } from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'

const delay = monitorEventLoopDelay({ resolution: 1 })
delay.enable()
process.on('exit', () => writeFileSync(process.env.STALL_FILE, String(delay.max / 1e6)))
