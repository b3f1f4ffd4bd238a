// Builds the API reference in api/, from every entry point in package.json. It fails if an export or
// a member has no doc comment, if a function has no example, or if a link is broken.
import { execFileSync } from 'node:child_process'
import console from 'node:console'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import process from 'node:process'
import { Application, Converter, ReflectionKind } from 'typedoc'

const { name, exports } = JSON.parse(readFileSync('package.json', 'utf8'))

/** The name by which users import each source file. */
const specifiers = new Map(
  Object.entries(exports)
    .filter(([, file]) => file.endsWith('.js'))
    .map(([path, file]) => [file.slice('./dist/'.length, -'.js'.length), name + path.slice(1)]),
)

// TypeDoc reads the declarations that are published, which leave out whatever is `@internal`.
const types = 'build/api-types'
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
rmSync(types, { recursive: true, force: true })
execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck', '--outDir', types], {
  stdio: 'inherit',
})
writeFileSync(
  `${types}/tsconfig.json`,
  '{ "extends": "../../tsconfig.json", "include": ["."], "exclude": [] }',
)

const unexported = 'types that are not exported'

const app = await Application.bootstrapWithPlugins({
  tsconfig: `${types}/tsconfig.json`,
  entryPoints: [...specifiers.keys()].map((file) => `${types}/${file}.d.ts`),
  out: 'api',
  readme: 'none',
  // Option types and the like are not exported, but they are part of the API. This includes them.
  plugin: ['typedoc-plugin-missing-exports'],
  internalModule: unexported,
  excludeExternals: true,

  disableSources: true,
  // `tsc` checks the types.
  skipErrorChecking: true,
  validation: { notDocumented: true, invalidLink: true, notExported: true },
  // Each kind of packet has one comment, which covers its `type` and its `data`.
  intentionallyNotDocumented: ['WirePacket', 'ControlPacket'].flatMap((packet) =>
    ['type', 'data'].map((field) => `${name}.${unexported}.${packet}.__type.${field}`),
  ),
})

app.converter.on(Converter.EVENT_RESOLVE_BEGIN, ({ project }) => {
  for (const module of project.children) module.name = specifiers.get(module.name) ?? module.name
})

// `advertisement.decode` and the like are declared as `typeof` a function, which has the comment.
app.converter.on(Converter.EVENT_RESOLVE_END, ({ project }) => {
  for (const each of project.getReflectionsByKind(ReflectionKind.Variable))
    each.comment ??= each.type?.queryType?.reflection?.signatures?.[0].comment?.clone()
})

const project = await app.convert()
app.validate(project)

for (const each of project.getReflectionsByKind(ReflectionKind.Function)) {
  const isExported = [...specifiers.values()].includes(each.parent.name)
  const hasExample = [each, ...each.signatures].some(({ comment }) => comment?.getTag('@example'))
  if (isExported && !hasExample) app.logger.warn(`${each.getFriendlyFullName()} has no @example`)
}

await app.generateOutputs(project)
if (app.logger.hasErrors() || app.logger.hasWarnings()) {
  console.error('The API reference is incomplete: see above.')
  process.exitCode = 1
}
