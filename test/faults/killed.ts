// Runs an operation, and dies of SIGKILL before one of its changes to the disk.
//   node killed.js OPERATION DIR FAR STEP
import { watchingDisk } from './disk.js'

const { operations } = await import('./operations.js')
const [name, dir, far, step] = process.argv.slice(2)
let count = 0
await watchingDisk(
  () => void (count++ === Number(step) && process.kill(process.pid, 'SIGKILL')),
  () => operations[name](dir, far),
)
