import { existsSync, readFileSync } from 'node:fs'
import { dirname, relative, resolve } from 'node:path'
import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import { createNodeResolver, importX } from 'eslint-plugin-import-x'
import typescript from 'typescript'
import ts from 'typescript-eslint'

// A folder of lib/ may import only the folders before it, and the files at the top of lib/.
const layers = [
  'util',
  'object',
  'pack',
  'store',
  'revwalk',
  'hooks',
  'index-pack',
  'pack-objects',
  'compact',
  'lfs/objects',
  'content',
  'dfs',
  'protocol',
  'client',
  'lfs/server',
  'server',
  'transport',
  'lfs/client',
  'operations',
  'compat',
  'cli',
]

const folders = (names) => names.map((name) => `lib/${name}`)
const storage = layers.slice(layers.indexOf('pack'), layers.indexOf('protocol'))

const zones = [
  {
    target: ['lib/errors.ts', 'lib/limits.ts', 'lib/version.ts'],
    from: folders(layers),
    message: 'Every layer imports this file, so it may import none of them.',
  },
  ...layers.slice(0, -1).map((layer, index) => ({
    target: `lib/${layer}`,
    from: folders(layers.slice(index + 1)),
    message: `lib/${layer} may import only the layers before it in eslint.config.js.`,
  })),
  {
    target: folders(['protocol', 'client']),
    from: folders(storage),
    message: 'The protocol streams do not depend on packs or repositories.',
  },
  {
    target: folders(['server']),
    from: folders(['client', 'dfs']),
    message: 'The server depends on neither the client nor the blob-store backend.',
  },
  {
    target: folders(['transport', 'lfs/client', 'operations', 'compat']),
    from: 'lib/server',
    except: ['./local.ts'],
    message: 'Start a server in this process through lib/server/local.ts.',
  },
]

const importsByFile = new Map()

/** The project's files that a file imports, whether for values, for types or with import(). */
function importsOf(file, text = readFileSync(file, 'utf8')) {
  return typescript
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({
      path: resolve(dirname(file), fileName.replace(/js$/, 'ts')),
      pos,
    }))
    .filter(({ path }) => existsSync(path))
}

/** The shortest chain of imports from `start` to `goal`, if there is one. */
function findChain(start, goal) {
  const chains = new Map([[start, [start]]])
  for (const [file, chain] of chains) {
    if (file === goal) return chain
    if (!importsByFile.has(file)) importsByFile.set(file, importsOf(file))
    for (const { path } of importsByFile.get(file)) {
      if (!chains.has(path)) chains.set(path, [...chain, path])
    }
  }
  return undefined
}

// import-x/no-cycle skips type-only imports, which tie files together for a reader just as much.
const noCycle = {
  create: (context) => ({
    Program() {
      const { filename, sourceCode, cwd } = context
      const imports = importsOf(filename, sourceCode.text)
      importsByFile.set(filename, imports)
      for (const { path, pos } of imports) {
        const names = findChain(path, filename)?.map((file) => relative(cwd, file))
        const loc = sourceCode.getLocFromIndex(pos)
        if (names) context.report({ loc, message: `Import cycle: ${names.join(' -> ')}` })
      }
    },
  }),
}

// An assignment may be a statement, a clause of a `for`, or the whole body of an arrow function.
const nestedAssignment = [
  'AssignmentExpression',
  ':not(ExpressionStatement > .expression)',
  ':not(ArrowFunctionExpression > .body)',
  ':not(ForStatement > .init, ForStatement > .update)',
  ':not(ForStatement > SequenceExpression.update > .expressions)',
].join('')

export default defineConfig(
  { ignores: ['dist', 'build', 'api'] },
  js.configs.recommended,
  {
    files: ['*.ts', 'entries/*.ts', 'lib/**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { 'import-x': importX, local: { rules: { 'no-cycle': noCycle } } },
    settings: {
      'import-x/resolver-next': [createNodeResolver({ extensionAlias: { '.js': ['.ts', '.js'] } })],
    },
    rules: {
      complexity: ['error', 15],
      eqeqeq: 'error',
      'max-lines': ['error', 320],
      'no-restricted-syntax': [
        'error',
        { selector: nestedAssignment, message: 'Make this assignment a statement of its own.' },
      ],
      'import-x/no-restricted-paths': ['error', { basePath: import.meta.dirname, zones }],
      'local/no-cycle': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      // Our stream types are interfaces over Node's classes, which this takes for other objects.
      '@typescript-eslint/no-unsafe-class-instance-assignment': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  { files: ['test/**/*.ts'], extends: [ts.configs.recommended] },
)
