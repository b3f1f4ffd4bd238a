// Wraps the `fs` functions that write. Import it first: the library keeps references to some.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'

let watcher
let isInside = false

/**
 * Runs `work`, and calls `onStep(needsSpace)` before each change that it makes to the disk. If that
 * returns true, the change fails as on a full disk.
 */
export async function watchingDisk(onStep, work) {
  watcher = onStep
  try {
    return await work()
  } finally {
    watcher = undefined
  }
}

/** Node's functions call each other, and the watcher may use the disk too. */
function unwatched(call) {
  const wasInside = isInside
  isInside = true
  try {
    return call()
  } finally {
    isInside = wasInside
  }
}

function step(needsSpace) {
  if (isInside || !unwatched(() => watcher?.(needsSpace))) return
  throw Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' })
}

function wrap(owner, name, replacement) {
  const real = owner[name]
  owner[name] = function (...args) {
    return replacement((...given) => unwatched(() => real.apply(this, given)), ...args)
  }
}

for (const [needsSpace, names] of [
  [true, ['mkdirSync', 'mkdtempSync', 'renameSync']],
  [false, ['unlinkSync', 'rmSync', 'rmdirSync']],
]) {
  for (const name of names) wrap(fs, name, (real, ...args) => (step(needsSpace), real(...args)))
}
wrap(fs.promises, 'rm', async (real, ...args) => (step(false), real(...args)))

const creates = (flags) => typeof flags === 'string' && /[wa]/.test(flags)
wrap(fs, 'openSync', (real, ...args) => (creates(args[1]) && step(true), real(...args)))
wrap(fs.promises, 'open', async (real, ...args) => (creates(args[1]) && step(true), real(...args)))

// These two make a file and then fill it, and the disk may fill up half way.
for (const name of ['writeFileSync', 'appendFileSync']) {
  wrap(fs, name, (real, path, data, options) => {
    if (isInside || !watcher) return real(path, data, options)
    const bytes = Buffer.from(data)
    step(true)
    real(path, bytes.subarray(0, bytes.length >> 1), options)
    step(true)
    unwatched(() => fs.appendFileSync(path, bytes.subarray(bytes.length >> 1)))
  })
}
wrap(fs, 'writeFile', (real, ...args) => (step(true), real(...args)))
// Some file systems report only now that they are full. A real sync would just cost time here.
wrap(fs, 'fsync', (_, __, callback) => (step(true), process.nextTick(callback, null)))

const handle = await fs.promises.open(import.meta.filename)
for (const name of ['write', 'writeFile', 'appendFile']) {
  wrap(Object.getPrototypeOf(handle), name, async (real, ...args) => (step(true), real(...args)))
}
await handle.close()
syncBuiltinESMExports()
