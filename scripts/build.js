// Builds dist/: the types as tsc writes them, the command, and the library joined into a few files.
// Node spends about a millisecond on each module, and the root alone imports hundreds.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { isAbsolute, join, resolve } from 'node:path'
import { argv, execPath } from 'node:process'
import { transform } from 'esbuild'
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

// The comments are in the .d.ts files. Here they would only be parsed at every start.
const stripComments = {
  name: 'strip-comments',
  transform: async (source) => (await transform(source, { legalComments: 'none' })).code,
}

// Each async function of the root loads its module when it is first called. These modules bring
// most of the library with them, and a program should load only the operations that it uses.
const deferAsyncFunctions = {
  name: 'defer-async-functions',
  transform(source, id) {
    if (id !== resolve(dist, 'index.js')) return null
    return source.replace(/^export \{ (\w+),? \} from '(.*)';$/gm, (line, name, path) => {
      const module = readFileSync(resolve(dist, path), 'utf8')
      if (!module.includes(`export async function ${name}(`)) return line
      const call = `(await import('${path}')).${name}(...args)`
      return `export async function ${name}(...args) { return ${call} }`
    })
  },
}

const isStreamEntry = (id) => /entries.(?!content)[\w-]+\.js$/.test(id)
const chunkNames = new Map()

/**
 * Modules that the same entry points load at their start share a file. Rollup's default would also
 * split them by each `import()` that uses them. The streams' entry points are split only from each
 * other, since they have the least time to spare.
 */
function chunkOf(id, { getModuleInfo }) {
  const importers = new Set([id])
  for (const each of importers) {
    for (const importer of getModuleInfo(each).importers) importers.add(importer)
  }
  const loaders = [...importers].filter((each) => getModuleInfo(each).isEntry)
  if (loaders.length === 0 || loaders.includes(id)) return undefined
  const streams = loaders.filter(isStreamEntry)
  const key = (streams.length > 0 ? streams : loaders).sort().join()
  if (!chunkNames.has(key)) chunkNames.set(key, `shared-${chunkNames.size}`)
  return chunkNames.get(key)
}

const bundle = await rollup({
  input: Object.fromEntries(entries.map((entry) => [entry, join(dist, `${entry}.js`)])),
  external: (id, importer) => Boolean(importer) && !id.startsWith('.') && !isAbsolute(id),
  plugins: [deferAsyncFunctions, stripComments],
})
for (const file of readdirSync(join(dist, 'lib'), { recursive: true })) {
  if (file.endsWith('.js')) rmSync(join(dist, 'lib', file))
}
await bundle.write({
  dir: dist,
  chunkFileNames: 'chunks/[name].js',
  manualChunks: chunkOf,
  onlyExplicitManualChunks: true,
  hoistTransitiveImports: false,
  minifyInternalExports: false,
})
