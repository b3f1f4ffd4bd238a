import { existsSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { clone } from '../../index.js'
import { guardedHttp, withConfig } from '../support/gateways.js'
import {
  cli,
  emptyRepository,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { openForTest } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const source = sampleRepository()
git(source, 'update-ref', 'refs/changes/1', 'topic~1')
const newPath = () => join(scratch(), 'copy.git')
const stateOf = (dir) => [git(dir, 'config', '--local', '-l').split('\n').sort(), refsOf(dir)]

test('clone -c stores and applies settings as git does', async (t) => {
  const url = (await guardedHttp((given) => given === 'Bearer good')).url(source)
  const header = 'http.extraHeader=Authorization: Bearer good'
  for (const args of [
    [...withConfig('my.key=a=b', 'My.Key= "two"\n#', 'my.Sub.flag', 'my.empty='), source],
    [`--config=${header}`, url],
    [...withConfig(header, `url.${url}.insteadOf=short:name`), 'short:name'],
    [...withConfig('remote.origin.fetch=+refs/changes/*:refs/review/*'), source],
    [...withConfig('remote.up.fetch=refs/changes/1:refs/one'), '-o', 'up', '--mirror', source],
    [...withConfig('remote.origin.fetch=refs/heads/*:refs/also/*'), '--single-branch', source],
  ]) {
    const [ours, gits] = [newPath(), newPath()]
    t.equal((await cli(['clone', '-q', ...args, ours])).stderr, '')
    await run('git', ['clone', '--bare', ...args, gits])
    t.deepEqual(stateOf(ours), stateOf(gits), args.join(' '))
  }
})

test('a setting before the command outranks one after it, and is not stored', async (t) => {
  const dir = newPath()
  const [allow, forbid] = ['always', 'never'].map((value) => ['-c', `protocol.file.allow=${value}`])
  t.equal((await cli(['clone', ...forbid, source, dir])).status, 128)
  t.equal((await cli([...allow, 'clone', ...forbid, source, dir])).status, 0)
  t.equal(git(dir, 'config', '--get-all', 'protocol.file.allow'), 'never')
})

test('localConfig applies to the objects that arrive, and a failure leaves nothing', async (t) => {
  const [bad, dir] = [emptyRepository(), newPath()]
  const text = `tree ${git(bad, 'mktree')}\nauthor A 1 +0000\ncommitter A 1 +0000\n\nx\n`
  const id = gitBytes(bad, ['hash-object', '-t', 'commit', '-w', '--stdin', '--literally'], text)
  git(bad, 'update-ref', 'refs/heads/main', String(id).trim())
  for (const [setting, code] of [
    ['fetch.fsckObjects=true', 'INVALID_OBJECT'],
    ['nosection=1', 'INVALID_CONFIG'],
  ]) {
    const error = await failureOf(clone(bad, dir, { localConfig: [setting] }))
    t.deepEqual([error.code, existsSync(dir)], [code, false])
  }
  const open = await openForTest(t, emptyRepository())
  t.equal((await failureOf(clone(source, open, { localConfig: ['a.b'] }))).code, 'INVALID_ARGUMENT')
})
