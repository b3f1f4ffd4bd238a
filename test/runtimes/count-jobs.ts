// Imported by a program under test. It counts the jobs that worker threads finish, since a pack
// gives the same result when the main thread has to do them.
import { writeSync } from 'node:fs'
import { Worker } from 'node:worker_threads'

let jobs = 0
const watched = new WeakSet()
const { postMessage } = Worker.prototype
Worker.prototype.postMessage = function (...args) {
  if (!watched.has(this)) this.on('message', (reply) => (jobs += Number(reply === 'done')))
  watched.add(this)
  return postMessage.apply(this, args)
}
process.on('exit', () => writeSync(2, `worker jobs: ${jobs}\n`))

export const jobsDone = () => jobs
