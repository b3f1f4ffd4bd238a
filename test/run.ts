// Runs each test file in a process of its own, which must exit by itself.
//   npm test [-- part-of-a-path ...]
import { spawn } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'

const HUNG_AFTER_MS = 480_000
const built = import.meta.dirname
const filters = process.argv.slice(2)
const files = readdirSync(join(built, '../../test'), { recursive: true })
  .filter((file) => file.endsWith('.test.ts'))
  .filter((file) => filters.length === 0 || filters.some((filter) => file.includes(filter)))
  .map((file) => file.replace(/\.ts$/, '.js'))
  .sort()
const totals = { passed: 0, failed: 0, skipped: 0 }

function run(file) {
  const child = spawn(process.execPath, [join(built, file)], {
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: HUNG_AFTER_MS,
    killSignal: 'SIGKILL',
  })
  let output = ''
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => (output += text))
  }
  return new Promise((resolve) => {
    child.on('exit', () => {
      // A server that the test left running would hold these open for ever.
      setTimeout(() => [child.stdout, child.stderr].map((stream) => stream.destroy()), 2000).unref()
    })
    child.on('close', (status, signal) => resolve({ lines: output.split('\n'), status, signal }))
  })
}

async function report(file) {
  const started = performance.now()
  const { lines, status, signal } = await run(file)
  const skips = lines.filter((line) => /^ok .*# SKIP/.test(line))
  const passed = lines.filter((line) => line.startsWith('ok ')).length - skips.length
  const broken = status !== 0 || passed + skips.length === 0
  const failed = lines.filter((line) => line.startsWith('not ok ')).length || Number(broken)
  totals.passed += passed
  totals.failed += failed
  totals.skipped += skips.length

  const seconds = ((performance.now() - started) / 1000).toFixed(1)
  console.log(`${failed ? 'FAIL' : 'pass'}  ${file} (${passed} assertions, ${seconds} s)`)
  for (const line of skips) console.log(`      skipped: ${line.replace(/^ok \d+ | # SKIP/g, '')}`)
  if (!failed) return
  const details = lines.filter((line) => !line.startsWith('ok '))
  const isQuietTitle = (line, at) => line.startsWith('# ') && details[at + 1]?.startsWith('# ')
  console.log(details.filter((line, at) => !isQuietTitle(line, at)).join('\n'))
  console.log(`exit: ${signal ?? status}`)
}

await Promise.all(
  Array.from({ length: availableParallelism() }, async () => {
    while (files.length > 0) await report(files.shift())
  }),
)
const skipped = totals.skipped ? `, ${totals.skipped} skipped` : ''
console.log(`${totals.passed} passed, ${totals.failed} failed${skipped}`)
process.exitCode = totals.failed > 0 || totals.passed === 0 ? 1 : 0
