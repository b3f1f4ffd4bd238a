// What holds for every page: its examples are tested, and its links and paths lead somewhere.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import test from 'tape'
import { checkExample, examplesIn, needsMore } from '../support/examples.js'
import { projectRoot } from '../support/sandbox.js'

const read = (path) => readFileSync(join(projectRoot, path), 'utf8')
const exists = (path) => existsSync(join(projectRoot, path))
const filesIn = (folder, ending) =>
  readdirSync(join(projectRoot, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name))

const pages = [
  ...readdirSync(projectRoot).filter((name) => /^(README|CONTRIBUTING)\.md$/.test(name)),
  ...filesIn('docs', '.md'),
]
const proseOf = (page) => read(page).replace(/^```[^]*?^```/gm, '')

/** The anchors that GitHub makes from a page's headings. */
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

test('some test file runs the examples of each page', async (t) => {
  const tests = filesIn('test', '.test.ts').map(read).join('\n')
  for (const page of pages) {
    const calls = examplesIn(page).map((code) => (needsMore(code) ? 'examplesIn' : 'testExamples'))
    if (examplesIn(page, 'console').length > 0) calls.push('testCommands')
    for (const call of new Set(calls))
      t.ok(tests.includes(`${call}('${page}'`), `${call}('${page}')`)
  }
})

test('each relative link leads to a file, and to a heading in it', async (t) => {
  for (const page of pages) {
    const links = [...proseOf(page).matchAll(/\]\((?!\w+:)([^)#]*)#?([^)]*)\)/g)]
    const broken = links.filter(([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page
      return !exists(target) || (anchor && !anchorsOf(target).includes(anchor))
    })
    t.same(
      broken.map(([link]) => link),
      [],
      page,
    )
  }
})

test("the README's table links every page", async (t) => {
  const readme = read('README.md')
  t.same(
    pages.filter((page) => page !== 'README.md' && !readme.includes(`](${page})`)),
    [],
  )
})

test('each source file and folder that a page names exists', async (t) => {
  for (const page of pages) {
    const paths = proseOf(page).match(/(?<=`)(lib|test|scripts|entries)\/[\w./-]*(?=`)/g) ?? []
    t.same(
      paths.filter((path) => !exists(path)),
      [],
      page,
    )
  }
})

test('an example fails if it prints an error, misbehaves or has no expectation', async (t) => {
  async function passes(code, expected = { prints: /^done\n/, stderr: /^/ }) {
    const results = []
    const recorder = {
      equal: (actual, wanted) => results.push(actual === wanted),
      match: (actual, pattern) => results.push(pattern.test(actual)),
      doesNotMatch: (actual, pattern) => results.push(!pattern.test(actual)),
      fail: () => results.push(false),
    }
    await checkExample(recorder, code, expected).catch(recorder.fail)
    return results.every(Boolean)
  }
  const done = "console.log('done')\n"
  t.ok(await passes(done))
  t.notOk(await passes("console.log('other')"), 'other output')
  t.notOk(await passes(`${done}console.error('refused')`), 'console.error')
  t.notOk(await passes(`${done}console.log(new TypeError('refused'))`), 'a logged error')
  t.notOk(await passes(`${done}Promise.reject('refused')`), 'an unhandled rejection')
  t.notOk(await passes('', {}), 'no expectation')
  t.notOk(await passes(`${done}// server.listen(80)`), 'a server with no request')
  t.notOk(await passes('', { ports: [80], request() {} }), 'a server that never listens')
})
