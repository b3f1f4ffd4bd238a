// Every ```js block of the docs must run; support/examples.ts says in what surroundings. A block that
// starts with `// Needs ...` is run instead by the suite that has what it needs.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { examplesIn, runExample } from './support/examples.js'
import { projectRoot } from './support/sandbox.js'
import { accept } from './support/streams.js'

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
  t.doesNotThrow(() => accept(readFileSync(join(cwd, 'main.pack'))))
})
