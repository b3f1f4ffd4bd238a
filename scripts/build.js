// Builds dist/: the types as tsc writes them, the command, and the library joined into a few files.
// Node spends about half a millisecond on each module, and the root alone imports hundreds.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { isAbsolute, join } from 'node:path'
import { argv, execPath } from 'node:process'
import { rollup } from 'rollup'

const dist = argv[2] ?? 'dist'
const node = (...args) => execFileSync(execPath, args, { stdio: 'inherit' })

rmSync(dist, { recursive: true, force: true })
node(createRequire(import.meta.url).resolve('typescript/bin/tsc'), '--outDir', dist)
node('scripts/bundle-command.js', dist)

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = Object.values(exports).flatMap(
  (path) => /^\.\/dist\/(.*)\.js$/.exec(path)?.[1] ?? [],
)
const bundle = await rollup({
  input: Object.fromEntries(entries.map((entry) => [entry, join(dist, `${entry}.js`)])),
  external: (id, importer) => Boolean(importer) && !id.startsWith('.') && !isAbsolute(id),
})
for (const file of readdirSync(join(dist, 'lib'), { recursive: true })) {
  if (file.endsWith('.js')) rmSync(join(dist, 'lib', file))
}
await bundle.write({ dir: dist, chunkFileNames: 'chunks/[name].js', minifyInternalExports: false })
