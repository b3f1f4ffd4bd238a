import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import ts from 'typescript-eslint'

// A folder may import only the folders before it.
const layers = [
  'stream',
  'object',
  'wire',
  'pack',
  'store',
  'graph',
  'repo',
  'client',
  'server',
  'transport',
  'remote',
  'compat',
  'cli',
]

function forbid(files, folders) {
  const regex = `^(\\.\\.\\x2f)+(${folders.join('|')})\\x2f`
  const message = `This file may not import from ${folders.join(', ')}.`
  return {
    files: [files],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': [
        'error',
        { selector: `ImportExpression[source.value=/${regex}/]`, message },
      ],
    },
  }
}

const after = (layer) => layers.slice(layers.indexOf(layer) + 1)

export default defineConfig(
  { ignores: ['dist', 'build'] },
  js.configs.recommended,
  {
    files: ['index.ts', 'dfs.ts', 'entries/*.ts', 'lib/**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      eqeqeq: 'error',
      'max-lines': ['error', 320],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  { files: ['test/**/*.ts'], extends: [ts.configs.recommended] },
  layers.slice(0, -1).map((layer) => forbid(`lib/${layer}/**`, after(layer))),
  forbid(
    'lib/client/**',
    after('wire').filter((layer) => layer !== 'client'),
  ),
  { files: ['lib/*.ts'], rules: { 'no-restricted-imports': ['error', { patterns: ['./*/*'] }] } },
)
