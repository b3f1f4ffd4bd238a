// Times whole processes, side by side, and prints what was measured.
import { spawn } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { scratch } from '../support/sandbox.js'

export const settings = { runs: 3, small: undefined, large: undefined }
export const rows = []

/** Runs a program under GNU time. Returns wall and CPU seconds, and peak resident megabytes. */
export async function measure(command, { stdio = ['ignore', 'ignore'], env, ...options } = {}) {
  const report = join(scratch(), 'time')
  const started = performance.now()
  const child = spawn('/usr/bin/time', ['-o', report, '-f', '%U %S %M', ...command], {
    ...options,
    env: { ...process.env, ...env },
    stdio: [...stdio, 'pipe'],
  })
  let stderr = ''
  child.stderr.on('data', (text) => (stderr += text))
  const status = await new Promise((resolve, reject) =>
    child.on('error', reject).on('close', resolve),
  )
  const seconds = (performance.now() - started) / 1000
  if (status !== 0) throw new Error(`${command.join(' ')} failed:\n${stderr}`)
  const [user, system, kibibytes] = readFileSync(report, 'utf8').trim().split(' ').map(Number)
  return { seconds, cpu: user + system, megabytes: (kibibytes * 1024) / 1e6 }
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

/**
 * Runs the variants in turn, several times over, so that all run under the same conditions.
 * `variants` maps a name to a function that returns a measurement; ours comes first.
 */
export async function compare(work, variants, { runs = settings.runs } = {}) {
  const samples = Object.fromEntries(Object.keys(variants).map((name) => [name, []]))
  for (let round = 0; round < runs; round++) {
    for (const [name, runVariant] of Object.entries(variants))
      samples[name].push(await runVariant())
  }
  const results = Object.entries(samples).map(([name, taken]) => ({
    name,
    seconds: median(taken.map((sample) => sample.seconds)),
    cpu: median(taken.map((sample) => sample.cpu)),
    megabytes: Math.max(...taken.map((sample) => sample.megabytes)),
  }))
  console.log(`\n${work}`)
  for (const [index, { name, seconds, cpu, megabytes }] of results.entries()) {
    const ratio = index ? `  ours: ${(results[0].seconds / seconds).toFixed(2)} x` : ''
    const figures = `${seconds.toFixed(3)} s  (cpu ${cpu.toFixed(2)} s)  ${megabytes.toFixed(0)} MB`
    console.log(`  ${name.padEnd(28)}${figures}${ratio}`)
  }
  rows.push({ work, results })
  return results
}

/** Records a figure that is not a process's time, such as a size or a rate. */
export function note(work, figures) {
  console.log(`\n${work}`)
  for (const [name, value] of Object.entries(figures)) console.log(`  ${name.padEnd(28)}${value}`)
  rows.push({ work, figures })
}
