// Runs the ```js blocks of the docs as a reader would, each as a program in a folder of its own.
//
// The folder holds `project.git` (the sample repository) and `repos/project.git` (another). A URL
// such as https://example.com/NAME.git or git://example.com/NAME.git leads to a real git server on
// loopback: `project` is a sample repository, and any other name is an empty one. So do
// `net.connect(9418, 'example.com')` and `path: '/NAME.git'`. A server that an example starts gets a
// free loopback port. The project's devDependencies can be imported.
//
// Any test file can test a page, with `testExamples`. That skips a block that starts with
// `// Needs `: the suite that has what it needs finds it with `examplesIn`, and runs it with
// `checkExample` or `runExample`. docs/pages.test.ts fails if no test file does either for a page.
import { spawn } from 'node:child_process'
import { on, once } from 'node:events'
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import test from 'tape'
import { cliPath, emptyRepository, git, run, sampleRepository } from './git.js'
import { projectRoot, scratch } from './sandbox.js'
import { gitDaemon, gitHttp } from './servers.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
const sample = sampleRepository()

/** The code blocks of one language in a page. */
export function examplesIn(page, language = 'js') {
  const markdown = readFileSync(join(projectRoot, page), 'utf8')
  return [...markdown.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map(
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

/** Points the placeholder addresses of an example at loopback, at repositories made in `root`. */
export function localize(code, root = scratch()) {
  function remote(name) {
    const dir = join(root, `${name}.git`)
    if (existsSync(dir)) return dir
    if (name === 'project') git(root, 'clone', '--bare', sample, dir)
    else emptyRepository({ dir })
    return dir
  }
  const result = code
    .replace(/(https|git):\/\/(?:\w+\.)?example\.com\/([\w-]+)\.git/g, (_, scheme, name) =>
      (scheme === 'git' ? daemon : http).url(remote(name)),
    )
    .replace(/path: '\/([\w-]+)\.git'/g, (_, name) => `path: '${remote(name)}'`)
    .replaceAll("9418, 'example.com'", `${daemon.port}, '127.0.0.1'`)
  if (/[/@'"`](\w+\.)?example\.com[/:]/.test(result))
    throw new Error(`this example would leave loopback:\n${code}`)
  return result
}

// Examples handle errors with console.error, which would otherwise leave the exit status 0.
// A server does not keep the program alive. Once it listens, an open IPC channel does.
const preload = `
  import { Server } from 'node:net'
  const { listen } = Server.prototype
  Server.prototype.listen = function (...args) {
    const written = args[0]?.port ?? args[0]
    this.once('listening', () => process.send?.([written, this.address().port]))
    process.on('message', () => {})
    return listen.call(this, 0, '127.0.0.1', args.find((arg) => typeof arg === 'function')).unref()
  }
  const { error } = console
  console.error = (...args) => {
    process.exitCode = 1
    error(...args)
  }`

/** Writes an example into `cwd`, and returns the arguments with which Node runs it. */
function writeExample(code, cwd, remotes?) {
  const file = code.includes('require(') && !/^import /m.test(code) ? 'example.cjs' : 'example.mjs'
  writeFileSync(join(cwd, file), localize(code, remotes))
  return ['--import', `data:text/javascript,${encodeURIComponent(preload)}`, file]
}

/** Runs an example to its end, and returns its folder, status and output. */
export async function runExample(code, { cwd = exampleProjectFolder(), env = {} } = {}) {
  return { cwd, ...(await run(process.execPath, writeExample(code, cwd), { cwd, env })) }
}

interface Context {
  /** The example's folder. */
  cwd: string
  /** The folder of the repository behind example.com/NAME.git. */
  remote: (name: string) => string
}

/** What an example must do. It needs at least one of `prints`, `request` and `check`. */
interface Expectation {
  env?: Record<string, string>
  /** Prepares the folder and the remotes. */
  before?: (context: Context) => unknown
  /** The ports that the example listens on, as it writes them. */
  ports?: number[]
  /** Runs while the example listens. `hosts` has the `address:port` for each of `ports`. */
  request?: (t, context: Context & { hosts: string[] }) => unknown
  /** Its exit status. The default is 0. */
  status?: number
  /** Its standard output. By default there must be none. */
  prints?: RegExp
  /** Its standard error. By default there must be none. */
  stderr?: RegExp
  /** Runs after the example has exited. */
  check?: (t, context: Context & { stdout: string }) => unknown
}

/** Waits until the child listens in place of each port. Returns nothing if it exits first. */
async function hostsOf(child, ports) {
  const hosts = new Map()
  for await (const [[written, port]] of on(child, 'message', { close: ['disconnect'] })) {
    hosts.set(written, `127.0.0.1:${port}`)
    if (ports.every((each) => hosts.has(each))) return ports.map((each) => hosts.get(each))
  }
  return undefined
}

/** Runs an example, and asserts that it does what is expected and prints no error. */
export async function checkExample(t, code, expected: Expectation) {
  const { env, before, ports, request, prints, stderr = /^$/, check } = expected
  if (!prints && !request && !check) throw new Error('the example has no expectation')
  if (/\.listen\(|\bserve\(\{/.test(code) && !(ports && request))
    throw new Error('the example is a server, so its expectation needs `ports` and `request`')

  const [cwd, remotes] = [exampleProjectFolder(), scratch()]
  const context = { cwd, remote: (name) => join(remotes, `${name}.git`) }
  const args = writeExample(code, cwd, remotes)
  await before?.(context)
  const child = spawn(process.execPath, args, {
    cwd,
    env: { ...process.env, ...env },
    timeout: 60_000,
    stdio: ['ignore', 'pipe', 'pipe', ...(request ? ['ipc'] : [])],
  })
  const ended = Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')])
  try {
    const hosts = request && (await hostsOf(child, ports))
    if (hosts) await request(t, { ...context, hosts })
    else if (request) t.fail('it exited before it listened')
  } finally {
    if (child.connected) child.disconnect()
  }

  const [output, errors, [status]] = await ended
  t.equal(status, expected.status ?? 0, 'its exit status is as expected')
  t.match(errors, stderr, 'its standard error is as expected')
  t.match(output, prints ?? /^$/, 'its output is as expected')
  t.doesNotMatch(output + errors, /\w*Error\b|Warning:/, 'it prints no error')
  await check?.(t, { ...context, stdout: output })
}

export const needsMore = (code) => code.startsWith('// Needs ')

/** Tests a page's examples. `expectations` has one for each, in order, keyed by what it does. */
export function testExamples(page, expectations: Record<string, Expectation>) {
  const examples = examplesIn(page).filter((code) => !needsMore(code))
  const entries = Object.entries(expectations)
  if (examples.length !== entries.length) {
    test(`each example of ${page} has an expectation`, async (t) =>
      t.fail(`there are ${examples.length} examples and ${entries.length} expectations`))
    return
  }
  for (const [index, [title, expected]] of entries.entries())
    test(`${page}: ${title}`, (t) => checkExample(t, examples[index], expected))
}

/** Tests the `$ ` lines of a page's ```console blocks, as one shell script. */
export function testCommands(page, title, { before, prints = /^$/, check }: Expectation) {
  test(`${page}: ${title}`, async (t) => {
    const [cwd, remotes] = [exampleProjectFolder(), scratch()]
    await before?.({ cwd, remote: (name) => join(remotes, `${name}.git`) })
    const lines = examplesIn(page, 'console')
      .join('')
      .match(/(?<=^\$ ).*/gm)
    const program = `duplex() { "${process.execPath}" "${cliPath}" "$@"; }`
    const script = localize(lines.join('\n'), remotes).replace(/(?<=^|\| )git-duplex/gm, 'duplex')
    const { status, stdout, stderr } = await run('sh', ['-ec', `${program}\n${script}`], { cwd })
    t.equal(status, 0, 'each exits with status 0')
    t.doesNotMatch(stderr, /^(fatal|error|warning):|Error\b/m, 'none prints an error')
    t.match(stdout, prints, 'their output is as expected')
    await check(t, { cwd, stdout, remote: (name) => join(remotes, `${name}.git`) })
  })
}
