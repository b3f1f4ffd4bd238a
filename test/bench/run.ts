// Runs each *.bench.ts file's default export.
//   npm run bench -- [name ...] [--runs N] [--small REPO] [--large REPO] [--json FILE]
import { readdirSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { git } from '../support/git.js'
import { projectRoot } from '../support/sandbox.js'
import { rows, settings } from './measure.js'

const text = { type: 'string' }
const { values, positionals } = parseArgs({
  options: { runs: text, small: text, large: text, json: text },
  allowPositionals: true,
})
Object.assign(settings, values, { runs: Number(values.runs ?? settings.runs) })

const machine = `${cpus().length} x ${cpus()[0].model}, Node ${process.version}, ${git('.', 'version')}`
console.log(machine)
for (const file of readdirSync(join(projectRoot, 'test/bench')).sort()) {
  const name = /^(.*)\.bench\.ts$/.exec(file)?.[1]
  // The huge ones need 10 GB of disk, so they run only by name.
  const isChosen = positionals.length > 0 ? positionals.includes(name) : !name?.startsWith('huge')
  if (!name || !isChosen) continue
  await (await import(`./${name}.bench.js`)).default()
}
if (values.json) writeFileSync(values.json, JSON.stringify({ machine, rows }, null, 2))
