// A few sequences in every run. For many:  npm run differential -- 2000 [first seed]
import test from 'tape'
import { differences } from './sequence.js'
import { stop } from './shell.js'

test.onFinish(stop)

const [count = 4, first = 1] = process.argv.slice(2).map(Number)

for (let seed = first; seed < first + count; seed++) {
  test(`sequence ${seed} ends the same, whichever end is git`, async (t) => {
    const found = await differences(seed)
    for (const { got, expected } of found.slice(0, 1))
      t.comment(['we:', ...got.log, 'git:', ...expected.log].join('\n'))
    t.deepEqual(
      found.map(({ pairing, parts }) => `${pairing}: ${parts.join(', ')}`),
      [],
    )
  })
}
