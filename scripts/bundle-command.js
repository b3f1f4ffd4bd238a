// Joins the compiled command into one file:  node scripts/bundle-command.js dist
// Node takes longer to load its two hundred modules one by one than a small fetch takes.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { argv } from 'node:process'
import { buildSync } from 'esbuild'

// Every command needs these. Any other dependency stays in node_modules until it is used.
const included = ['commander', 'lru-cache', 'readable-stream', 'through2']

const built = argv[2]
const { dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
const shared = {
  bundle: true,
  minify: true,
  platform: 'node',
  target: 'node20',
  external: Object.keys({ ...dependencies, ...peerDependencies }).filter(
    (name) => !included.includes(name),
  ),
}

const { metafile } = buildSync({
  ...shared,
  entryPoints: [join(built, 'lib/cli/main.js')],
  outfile: join(built, 'bin/git-duplex.cjs'),
  format: 'cjs',
  metafile: true,
  banner: { js: '"use strict";const bundleUrl=require("node:url").pathToFileURL(__filename);' },
  define: { 'import.meta.url': 'bundleUrl.href' },
})
buildSync({
  ...shared,
  entryPoints: [join(built, 'lib/pack/indexer/worker.js')],
  outfile: join(built, 'bin/worker.js'),
  format: 'esm',
})

const packages = Object.keys(metafile.inputs).flatMap(
  (path) => /.*node_modules\/[^/]+/.exec(path) ?? [],
)
const notices = [...new Set(packages)].map((dir) => {
  const file = readdirSync(dir).find((name) => /^licen[cs]e/i.test(name))
  return `${dir.split('/').at(-1)}\n\n${readFileSync(join(dir, file), 'utf8')}`
})
writeFileSync(join(built, 'bin/LICENSES.txt'), notices.join('\n\n'))
