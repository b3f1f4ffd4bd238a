// Every ```js and ```console block of the docs must run; support/examples.ts says in what surroundings. A block that
// starts with `// Needs ...` is run instead by the suite that has what it needs.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { examplesIn, localize, exampleProjectFolder, runExample } from './support/examples.js'
import { cli, cliPath, run, sampleRepository } from './support/git.js'
import { projectRoot } from './support/sandbox.js'
import { indexWithGit } from './support/streams.js'

const pages = ['README.md', ...readdirSync(join(projectRoot, 'docs')).map((name) => `docs/${name}`)]

for (const page of pages.filter((name) => name.endsWith('.md'))) {
  for (const [index, code] of examplesIn(page).entries()) {
    if (code.startsWith('// Needs ')) continue
    test(`example ${index + 1} of ${page} runs`, async (t) => {
      const { status, stderr } = await runExample(code)
      t.equal(status, 0, status === 0 ? 'it exits with status 0' : stderr)
    })
  }
}

test("the README's first example brings a pack that git accepts", async (t) => {
  const { cwd } = await runExample(examplesIn('README.md')[0])
  t.doesNotThrow(() => indexWithGit(readFileSync(join(cwd, 'main.pack'))))
})

for (const page of pages.filter((name) => name.endsWith('.md'))) {
  for (const session of examplesIn(page, 'console')) {
    test(`the commands in ${page} run`, async (t) => {
      const commands = session.split('\n').flatMap((line) => /^\$ (.*)/.exec(line)?.[1] ?? [])
      const program = `duplex() { "${process.execPath}" "${cliPath}" "$@"; }`
      const text = localize(commands.join('\n')).replace(/^git-duplex/gm, 'duplex')
      const { status, stderr } = await run('sh', ['-ec', `${program}\n${text}`], {
        cwd: exampleProjectFolder(),
      })
      t.equal(status, 0, status === 0 ? 'each exits with status 0' : stderr)
    })
  }
}

test("the README's first command makes a pack that git accepts", async (t) => {
  const [, args] = /git-duplex\.cjs (.*) > /.exec(examplesIn('README.md', 'sh')[0])
  const { bytes } = await cli(args.split(' '), { cwd: sampleRepository(), env: { PATH: '' } })
  t.doesNotThrow(() => indexWithGit(bytes))
})
