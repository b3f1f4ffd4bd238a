// Runs each recipe for httpHandler in docs/frameworks.md as a server, with git as its client.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { examplesIn, exampleProjectFolder } from '../support/examples.js'
import { fsck, git, gitBytes, refsOf, run } from '../support/git.js'

const recipes = examplesIn('docs/frameworks.md')
const onFreePort = `
  import { Server } from 'node:net'
  const { listen } = Server.prototype
  Server.prototype.listen = function (...args) {
    this.once('listening', () => console.log(String(this.address().port)))
    return listen.call(this, 0, '127.0.0.1', args.find((arg) => typeof arg === 'function'))
  }`

/** Clones, pushes 4 MiB and clones that. Returns what the server printed on standard error. */
async function roundTrip(t, recipe) {
  const cwd = exampleProjectFolder()
  writeFileSync(join(cwd, 'server.mjs'), recipe)
  const preload = `data:text/javascript,${encodeURIComponent(onFreePort)}`
  const server = spawn(process.execPath, ['--import', preload, 'server.mjs'], { cwd })
  t.teardown(() => server.kill())
  const stderr = server.stderr.toArray()
  const port = parseInt((await Promise.race([once(server.stdout, 'data'), stderr])).join(''))
  const base = `http://127.0.0.1:${port}/git`
  const [served, first, second] = ['repos/project.git', 'first', 'second'].map((name) =>
    join(cwd, name),
  )
  const succeeds = async (...args) => {
    const { status, stderr } = await run('git', args)
    t.equal(status, 0, status === 0 ? args.join(' ') : stderr)
  }

  await succeeds('clone', '--mirror', `${base}/project.git`, first)
  const blob = gitBytes(first, ['hash-object', '-w', '--stdin'], randomBytes(4 << 20))
  git(first, 'tag', 'large', String(blob).trim())
  await succeeds('-C', first, 'push')
  await succeeds('clone', '--mirror', `${base}/project.git`, second)
  t.deepEqual([served, second].map(refsOf), [first, first].map(refsOf))
  t.equal(fsck(second), '')

  t.match((await run('git', ['ls-remote', `${base}/missing.git`])).stderr, /not found/)
  const about = await fetch(`${base}/about`, { headers: { connection: 'close' } })
  t.equal(await about.text(), 'about', "the application's own route answers")
  server.kill()
  return (await stderr).join('')
}

for (const name of ['express', 'fastify', 'koa']) {
  test(`git clones and pushes through the recipe for ${name}`, async (t) => {
    const recipe = recipes.find((code) => code.includes(`from '${name}'`))
    t.equal(await roundTrip(t, recipe), '', 'the server prints no warning')
  })
}

test('middleware that compresses every response causes no stall and no warning', async (t) => {
  const recipe = recipes[0].replace('compression()', 'compression({ filter: () => true })')
  t.notEqual(recipe, recipes[0])
  t.equal(await roundTrip(t, recipe), '')
})
