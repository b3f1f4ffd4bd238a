// Checks the optimizations for sorted names against a simple model.
import fc from 'fast-check'
import test from 'tape'
import { initRepository } from '../../../lib/store/disk/init.js'
import { scratch } from '../../support/sandbox.js'
import { collect, namesOf, writeCommit } from '../conformance.js'

// `a-` sorts between `a` and `a/a`.
const part = fc.constantFrom('a', 'a-', 'a0', 'b', 'c', 'd', 'e')
const name = fc.array(part, { minLength: 2, maxLength: 5 }).map((all) => `refs/${all.join('/')}`)
const conflicts = (a, b) => a.startsWith(`${b}/`) || b.startsWith(`${a}/`)

for (const refStorage of ['files', 'reftable']) {
  test(`${refStorage}: large updates refuse just the names that conflict`, async (t) => {
    const repo = await initRepository(scratch(), { refStorage })
    const id = await writeCommit(repo, 'one')
    const stored = new Set()
    for (const [round, count] of [30, 1500, 60, 1500, 1500].entries()) {
      const names = [...new Set(fc.sample(name, { seed: round, numRuns: count, unbiased: true }))]
      const [gone, added] = [true, false].map((is) => names.filter((one) => stored.has(one) === is))
      const statuses = await repo.refs.update(
        names.map((one) => ({ name: one, to: stored.has(one) ? null : id })),
        { isOnlyWriter: true },
      )
      for (const one of gone) stored.delete(one)
      const refused = []
      for (const one of added.sort()) {
        if ([...stored].some((other) => conflicts(one, other))) refused.push(one)
        else stored.add(one)
      }
      t.deepEqual(statuses.flatMap((status) => (status.ok ? [] : status.name)).sort(), refused)
      t.deepEqual(await namesOf(repo), [...stored].sort())
    }
    await repo.close()
  })

  test(`${refStorage}: refs are found in any order, and a listing has each once`, async (t) => {
    const repo = await initRepository(scratch(), { refStorage })
    const to = await writeCommit(repo, 'one')
    const nameAt = (n) => `refs/n/${10_000 + n}`
    const names = Array.from({ length: 2000 }, (_, n) => nameAt(2 * n))
    await repo.refs.update(names.map((one) => ({ name: one, to })))
    const wrong = []
    for (const n of fc.sample(fc.integer({ min: -9, max: 4009 }), { seed: 1, numRuns: 150 })) {
      for (const one of [n, n + 1, n - 2].map(nameAt)) {
        if (Boolean(await repo.refs.get(one)) !== names.includes(one)) wrong.push(one)
      }
    }
    t.deepEqual(wrong, [])

    const iterator = repo.refs.list()[Symbol.asyncIterator]()
    const steps = await Promise.all(names.slice(0, 500).map(() => iterator.next()))
    const rest = await collect({ [Symbol.asyncIterator]: () => iterator })
    const refs = [...steps.map(({ value }) => value), ...rest]
    t.deepEqual(
      refs.map((ref) => ref.name),
      names,
    )
    await repo.close()
  })
}
