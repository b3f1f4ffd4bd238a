#!/usr/bin/env node
// The executable that npm installs. It runs the bundle beside it, from cached bytecode if possible,
// because compiling takes longer than a small command does.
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
  // V8 compiles a function when it is first called, so only a successful run is worth caching.
  process.on('exit', (status) => {
    if (status === 0) writeBytecode(file, stamp, () => script.createCachedData())
  })
}
const run = script.runInThisContext() as (load: NodeJS.Require) => void
run(require)
