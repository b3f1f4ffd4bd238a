// Runs the ```js blocks of the docs as a reader would, each as a program in a folder of its own.
//
// The folder holds `project.git` (the sample repository) and `repos/project.git` (another). A URL
// such as https://example.com/NAME.git or git://example.com/NAME.git leads to a real git server on
// loopback: `project` is a sample repository, and any other name is an empty one. `net.connect(9418,
// 'example.com')` leads there too. A server that an example starts gets a free loopback port, and
// does not keep the program alive. The project's devDependencies can be imported.
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { emptyRepository, git, run, sampleRepository } from './git.js'
import { projectRoot, scratch } from './sandbox.js'
import { gitDaemon, gitHttp } from './servers.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
const sample = sampleRepository()

/** The code blocks of one language in a page. */
export function examplesIn(page, language = 'js') {
  const text = readFileSync(join(projectRoot, page), 'utf8')
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map(
    (match) => match[1],
  )
}

/** A folder in which `git-duplex` is installed, from the build that is under test. */
export function exampleProjectFolder() {
  const dir = scratch()
  const installed = join(dir, 'node_modules/git-duplex')
  mkdirSync(installed, { recursive: true })
  symlinkSync(join(projectRoot, 'package.json'), join(installed, 'package.json'))
  symlinkSync(join(projectRoot, 'build'), join(installed, 'dist'))
  for (const name of readdirSync(join(projectRoot, 'node_modules'))) {
    if (!name.startsWith('.'))
      symlinkSync(join(projectRoot, 'node_modules', name), join(dir, 'node_modules', name))
  }
  for (const name of ['project.git', 'repos/project.git']) git(dir, 'clone', '--bare', sample, name)
  return dir
}

/** Points the placeholder addresses of an example at loopback. */
export function localize(code) {
  const root = scratch()
  const made = new Set()
  const local = code.replace(
    /(https|git):\/\/(?:\w+\.)?example\.com\/([\w-]+)\.git/g,
    (_, scheme, name) => {
      const dir = join(root, `${name}.git`)
      if (!made.has(name) && name === 'project') git(root, 'clone', '--bare', sample, dir)
      else if (!made.has(name)) emptyRepository({ dir })
      made.add(name)
      return (scheme === 'git' ? daemon : http).url(dir)
    },
  )
  const result = local.replaceAll("9418, 'example.com'", `${daemon.port}, '127.0.0.1'`)
  if (/[/@'"`](\w+\.)?example\.com[/:]/.test(result))
    throw new Error(`this example would leave loopback:\n${code}`)
  return result
}

const detachServers = `
  import { Server } from 'node:net'
  const { listen } = Server.prototype
  Server.prototype.listen = function (...args) {
    return listen.call(this, 0, '127.0.0.1', args.find((arg) => typeof arg === 'function')).unref()
  }`

export async function runExample(code, { cwd = exampleProjectFolder(), env = {} } = {}) {
  const file = code.includes('require(') ? 'example.cjs' : 'example.mjs'
  writeFileSync(join(cwd, file), localize(code))
  const preload = `data:text/javascript,${encodeURIComponent(detachServers)}`
  return { cwd, ...(await run(process.execPath, ['--import', preload, file], { cwd, env })) }
}
