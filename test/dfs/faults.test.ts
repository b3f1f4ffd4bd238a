// Every request of a push and of a compaction goes wrong in turn, in each way that it can.
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { GitError } from '../../lib/errors.js'
import {
  asOtherProcess,
  filesOf,
  manifestOf,
  pushFile,
  verifiedRefs,
} from '../support/blob-stores.js'
import { collect } from '../store/conformance.js'

const broken = () => Promise.reject(new Error('connection reset'))
const faults = {
  'a failure': (step, at, send) => (step === at ? broken() : send()),
  'a lost reply': (step, at, send) => (step === at ? Promise.resolve(send()).then(broken) : send()),
  'an outage': (step, at, send) => (step >= at ? broken() : send()),
  'a lost reply and an outage': (step, at, send) =>
    step < at ? send() : step === at ? Promise.resolve(send()).then(broken) : broken(),
}

/** Enough packs that one more triggers a merge, two tables, garbage, and files that are due for deletion. */
async function prepare() {
  const store = memoryStore()
  const repo = await initDfsRepository(store, 'r')
  let { id } = await pushFile(repo, 'main', 'first')
  await compact(repo)
  await repo.refs.update(
    [1, 2, 3].map((n) => ({
      name: `refs/tags/${`${String(n).repeat(200)}/`.repeat(14)}x`,
      to: id,
    })),
  )
  await repo.objects.write({ type: 'blob', data: Buffer.from('garbage') })
  for (let n = 0; n < 9; n++) ({ id } = await pushFile(repo, 'main', `text ${n}`, id))
  await repo.close()
  return { store, refs: await verifiedRefs(store) }
}
const prepared = await prepare()

async function copy() {
  const store = memoryStore()
  for (const { key } of await collect(prepared.store.list(''))) {
    await store.put(key, [(await prepared.store.get(key)).data])
  }
  return store
}

/** Runs `work` once for each of its requests, concurrently, since some faults cause a delay. */
async function atEachStep(t, fault, work, check) {
  async function attempt(at) {
    const store = await copy()
    let step = 0
    const faulty = asOtherProcess(store, (request, send) => fault(step++, at, send, request))
    let repo, result
    try {
      // The faults make upkeep fail too.
      repo = await openDfsRepository(faulty, 'r', { maxAge: Infinity, upkeep: { onError() {} } })
      result = await work(repo)
    } catch (error) {
      if (!(error instanceof GitError)) throw error
      result = { error }
    }
    await repo?.close()
    const problem = await check(result, await verifiedRefs(store))

    // The next attempt works, and in the end nothing is left over.
    const next = await openDfsRepository(asOtherProcess(store), 'r')
    const { ok } = await pushFile(next, 'next', 'next')
    await next.close()
    const refs = await verifiedRefs(store)
    await compact(next, { grace: 0 })
    const { packs, tables } = await manifestOf(store)
    const isTidy = (await filesOf(store)).length === 4 && packs.length === 1 && tables.length === 1
    const isSame =
      JSON.stringify(await verifiedRefs(store, { checkWithGit: at === Infinity })) ===
      JSON.stringify(refs)
    return { steps: step, problem: problem ?? (ok && isTidy && isSame ? undefined : 'no recovery') }
  }
  const { steps } = await attempt(Infinity)
  const results = await Promise.all(Array.from({ length: steps }, (_, at) => attempt(at)))
  t.ok(steps > 20, `${steps} steps`)
  t.deepEqual(
    results.flatMap(({ problem }, at) => (problem ? `step ${at}: ${problem}` : [])),
    [],
  )
}

const isUnchanged = (refs) => JSON.stringify(refs) === JSON.stringify(prepared.refs)

for (const [name, fault] of Object.entries(faults)) {
  test(`${name} at any step of a push leaves it stored if and only if it reports success`, (t) =>
    atEachStep(
      t,
      fault,
      (repo) => pushFile(repo, 'new', 'new', prepared.refs.main),
      ({ ok = false, id, error }, { new: stored, ...others }) => {
        if (!isUnchanged(others)) return 'other refs changed'
        if (error?.code === 'OUTCOME_UNKNOWN') return name.includes('outage') ? undefined : 'unsure'
        return stored === (ok ? id : undefined) ? undefined : `it reported ${ok}`
      },
    ))

  test(`${name} at any step of a compaction loses nothing`, (t) =>
    atEachStep(
      t,
      fault,
      (repo) => compact(repo, { grace: 0 }),
      (_, refs) => (isUnchanged(refs) ? undefined : 'refs changed'),
    ))
}
