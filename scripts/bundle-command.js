// Joins the compiled command into one file, and the worker thread into one string:
//   node scripts/bundle-command.js dist
// Node takes longer to load the command's three hundred modules one by one than a small fetch takes.
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { argv } from 'node:process'
import { build } from 'esbuild'

// Most commands need these. Any other dependency stays in node_modules until it is used.
const included = ['commander', 'duplexify', 'lru-cache', 'readable-stream', 'through2']

const built = argv[2]
const { dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))

// readable-stream is a copy of Node's own module, which is loaded anyway. duplexify keeps the older
// copy that it was written for.
const nodeStreams = {
  name: 'node-streams',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^readable-stream$/ }, ({ importer }) =>
      importer.includes('node_modules/duplexify/') ? null : { path: 'node:stream', external: true },
    ),
}

function bundle(entry, name, options) {
  return build({
    entryPoints: [join(built, entry)],
    outfile: join(built, 'bin', name),
    bundle: true,
    minify: true,
    metafile: true,
    platform: 'node',
    target: 'node20',
    format: 'cjs',
    // Starting the loader of ES modules takes time too.
    supported: { 'dynamic-import': false },
    banner: { js: '"use strict";' },
    plugins: [nodeStreams],
    external: Object.keys({ ...dependencies, ...peerDependencies }).filter(
      (dependency) => !included.includes(dependency),
    ),
    ...options,
  })
}

const {
  outputFiles: [worker],
} = await bundle('lib/pack/indexer/worker.js', 'worker.js', { write: false })
writeFileSync(
  join(built, 'lib/pack/indexer/worker-source.js'),
  `export const workerSource = ${JSON.stringify(worker.text)}\n`,
)

const { metafile } = await bundle('lib/cli/main.js', 'command.js', {
  banner: { js: '(function(require){"use strict";' },
  footer: { js: '})' },
})
const hash = createHash('sha256').update(readFileSync(join(built, 'bin/command.js')))
await bundle('lib/cli/launch.js', 'git-duplex.cjs', {
  define: { BUNDLE_HASH: `"${hash.digest('hex')}"` },
})
writeFileSync(join(built, 'bin/package.json'), '{ "type": "commonjs" }\n')

const packages = Object.keys(metafile.inputs).flatMap(
  (path) => /.*node_modules\/[^/]+/.exec(path) ?? [],
)
const notices = [...new Set(packages)].map((dir) => {
  const file = readdirSync(dir).find((name) => /^licen[cs]e/i.test(name))
  return `${dir.split('/').at(-1)}\n\n${readFileSync(join(dir, file), 'utf8')}`
})
writeFileSync(join(built, 'bin/LICENSES.txt'), notices.join('\n\n'))
