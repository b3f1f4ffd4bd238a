import { chmodSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { cli, git, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

const dir = sampleRepository()
const expected = { status: 0, stdout: `${git(dir, 'ls-remote', '.')}\n`, stderr: '' }

async function list(env, remote = '.') {
  const args = ['-C', dir, '-c', 'a.b=c', 'ls-remote', remote]
  const { status, stdout, stderr } = await cli(args, { env })
  return { status, stdout: String(stdout), stderr }
}

test('a command keeps its bytecode, and replaces any that cannot be trusted', async (t) => {
  const env = { XDG_CACHE_HOME: scratch() }
  const file = join(env.XDG_CACHE_HOME, 'git-duplex/ls-remote')
  await list(env)
  async function isReplaced() {
    const { ino } = statSync(file)
    t.deepEqual(await list(env), expected)
    return statSync(file).ino !== ino
  }
  t.notOk(await isReplaced(), 'a valid one is used')

  writeFileSync(file, readFileSync(file).fill(0xff, 5000, 50_000))
  t.ok(await isReplaced(), 'damaged')
  writeFileSync(file, readFileSync(file).fill('x', 0, 1))
  t.ok(await isReplaced(), 'of another release')
  chmodSync(file, 0o666)
  t.ok(await isReplaced(), 'writable by others')
})

test('nothing is kept after a failure, when the cache is disabled, or where it cannot be written', async (t) => {
  const XDG_CACHE_HOME = scratch()
  t.equal((await list({ XDG_CACHE_HOME }, 'nowhere')).status, 128)
  t.deepEqual(await list({ XDG_CACHE_HOME, NODE_DISABLE_COMPILE_CACHE: '1' }), expected)
  t.deepEqual(readdirSync(XDG_CACHE_HOME), [])
  t.deepEqual(await list({ XDG_CACHE_HOME: join(dir, 'HEAD') }), expected)
})
