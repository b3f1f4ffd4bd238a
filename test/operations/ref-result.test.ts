import test from 'tape'
import { causeOfFailure } from '../../lib/operations/ref-result.js'

test('the cause of an atomic failure is distinguished from the commands that it aborted', (t) => {
  const refused = (reason) => ({ name: 'refs/heads/a', ok: false, reason })
  const cause = refused("'refs/heads/atomic' exists")
  for (const wording of [
    'atomic push failure',
    'atomic transaction failed',
    'transaction aborted',
  ]) {
    const other = refused(wording)
    t.equal(causeOfFailure([other, cause]), cause)
    t.equal(causeOfFailure([other]), other)
  }
  t.equal(causeOfFailure([{ name: 'refs/heads/a', ok: true }]), undefined)
  t.end()
})
