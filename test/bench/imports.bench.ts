// What importing each entry point of the built package costs, beside through2, which all of them load.
import { execFileSync } from 'node:child_process'
import { copyFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { projectRoot, scratch } from '../support/sandbox.js'
import { median, note, settings } from './measure.js'

const names = ['through2', 'git-duplex/pkt-line', 'git-duplex/fetch-pack', 'git-duplex']

export default async function () {
  const cwd = scratch()
  copyFileSync(join(projectRoot, 'package.json'), join(cwd, 'package.json'))
  symlinkSync(join(projectRoot, 'node_modules'), join(cwd, 'node_modules'))
  execFileSync(process.execPath, ['scripts/build.js', join(cwd, 'dist')], { cwd: projectRoot })

  const samples = names.map(() => [])
  for (let round = 0; round < settings.runs * 7; round++) {
    for (const [index, name] of names.entries()) {
      const program = `const start = performance.now()
        await import('${name}')
        console.log(performance.now() - start)`
      const args = ['--input-type=module', '-e', program]
      samples[index].push(Number(execFileSync(process.execPath, args, { cwd })))
    }
  }
  const times = samples.map(median)
  const describe = (ms) =>
    `${ms.toFixed(0)} ms, ${(ms - times[0]).toFixed(0)} ms more than through2`
  note('import', Object.fromEntries(names.map((name, index) => [name, describe(times[index])])))
}
