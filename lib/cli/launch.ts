#!/usr/bin/env node
// What npm installs as the command. It runs the bundle beside it, from cached bytecode if it can:
// compiling takes longer than a small command's own work.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Script } from 'node:vm'
import { bytecodeFile, readBytecode, writeBytecode } from './bytecode-cache.js'

/** Filled in when this is bundled, as CommonJS. */
declare const BUNDLE_HASH: string

const filename = join(__dirname, 'command.js')
const file = bytecodeFile(process.argv.slice(2))
const stamp = `${BUNDLE_HASH} ${process.version} ${process.arch}`
const cachedData = file === undefined ? undefined : readBytecode(file, stamp)
const script = new Script(readFileSync(filename).toString(), { filename, cachedData })

if (file !== undefined && (!cachedData || script.cachedDataRejected)) {
  // Functions are compiled when first called, so only a run that did its work is worth keeping.
  process.on('exit', (status) => {
    if (status === 0) writeBytecode(file, stamp, () => script.createCachedData())
  })
}
const run = script.runInThisContext() as (load: NodeJS.Require) => void
run(require)
