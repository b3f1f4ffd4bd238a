import test from 'tape'
import { TimeSlicer } from '../../lib/util/time-slicer.js'

test('loops that yield take turns, one in each turn of the event loop', async (t) => {
  const log = []
  async function loop(name) {
    const slicer = new TimeSlicer()
    for (let step = 0; step < 2; step++) await slicer.yield().then(() => log.push(name))
  }
  let isDone = false
  const loops = Promise.all(['a', 'b', 'c'].map(loop)).then(() => (isDone = true))
  while (!isDone) await new Promise(setImmediate).then(() => log.push('|'))
  await loops
  t.match(log.join(''), /^a\|+b\|+c\|+a\|+b\|+c\|+$/)
})
