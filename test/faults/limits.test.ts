import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { receivePack } from '../../index.js'
import { checkLimit, defaultLimits, limitsInConfig, limitsOf } from '../../lib/limits.js'
import { loadConfig } from '../../lib/store/config/load.js'
import { cli, refsOf, run, sampleRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { projectRoot, scratch } from '../support/sandbox.js'
import { sendPackTo } from '../support/streams.js'

const read = (...overrides) => limitsInConfig(loadConfig({ overrides }))

test('settings override limits, in any letter case and with units', async (t) => {
  t.same(read('user.name=x'), {})
  t.same(read('duplex.limits.refs=1', 'Duplex.limits.REFS=7', 'duplex.limits.packBytes=2g'), {
    refs: 7,
    packBytes: 2 ** 31,
  })
  t.throws(() => read('duplex.limits.reffs=1'), /reffs is no limit; use one of refs, /)
  t.throws(() => read('duplex.limits.refs=-1'), /cannot be negative/)
  t.throws(() => read('duplex.limits.refs=many'), /a whole number/)
})

test('a refusal names the limit, its option and its setting', async (t) => {
  const limits = limitsOf({ limits: { refs: 3 } })
  t.doesNotThrow(() => checkLimit(limits, 'refs', 3, 'refs'))
  t.throws(
    () => checkLimit(limits, 'refs', 4, 'refs'),
    /more than 3 refs.* limits\.refs .*-c duplex\.limits\.refs=N/,
  )
})

test('the table in docs/limits.md has every default, and no other', async (t) => {
  const page = readFileSync(join(projectRoot, 'docs/limits.md'), 'utf8')
  const units = { KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, TiB: 2 ** 40 }
  const rows = [...page.matchAll(/^\| `(\w+)` +\| ([\d,]+) (\w*)/gm)].map(
    ([, name, count, unit]) => [name, Number(count.replaceAll(',', '')) * (units[unit] ?? 1)],
  )
  t.same(rows, Object.entries({ ...defaultLimits, bufferedObjectBytes: units.GiB }))
})

test('the size of an object that is held whole follows the memory allowed', async (t) => {
  const program = `import('${import.meta.resolve('../../lib/limits.js')}')
    .then(({ defaultLimits }) => console.log(String(defaultLimits.bufferedObjectBytes / 2 ** 20)))`
  const mebibytes = async (flags, NODE_OPTIONS = '') =>
    Number(
      (await run(process.execPath, [...flags, '-e', program], { env: { NODE_OPTIONS } })).stdout,
    )
  t.equal(await mebibytes(['--max-old-space-size=800'], '--max-old-space-size=600'), 100)
  t.equal(await mebibytes([], '--max-old-space-size=100'), 64)
})

test('the command line takes the setting that a refusal names', async (t) => {
  const source = sampleRepository()
  const cloneWith = (setting) =>
    cli(['-c', `duplex.limits.${setting}`, 'clone', '--bare', source, join(scratch(), 'new')])
  t.match((await cloneWith('packObjects=5')).stderr, /-c duplex\.limits\.packObjects=N/)
  t.equal((await cloneWith('packObjects=1k')).status, 0)
})

test('a pusher cannot keep post-receive from starting, by options that overfill its environment', async (t) => {
  const dir = sampleRepository()
  const before = refsOf(dir)
  const server = receivePack(await openForTest(t, dir), { allowPushOptions: true })
  const commands = [{ name: 'refs/heads/topic', to: null }]
  await sendPackTo(server, { commands, pushOptions: Array(100).fill('x'.repeat(60_000)) })
  t.match((await server.done).message, /limits\.pushOptionBytes/)
  t.equal(refsOf(dir), before)
})
