// Runs an operation, and dies of SIGKILL before one of its changes to the disk. If it makes too few,
// it prints its results and dies then.
//   node killed.js OPERATION STORAGE DIR FAR STEP
import { watchingDisk } from './disk.js'
import { writeSync } from 'node:fs'

const { operations } = await import('./operations.js')
const [name, storage, dir, remote, step] = process.argv.slice(2)
const killSelf = () => process.kill(process.pid, 'SIGKILL')
let count = 0
const results = await watchingDisk(
  () => void (count++ === Number(step) && killSelf()),
  () => operations[name]({ storage, dir, remote }),
)
writeSync(1, JSON.stringify(results))
killSelf()
