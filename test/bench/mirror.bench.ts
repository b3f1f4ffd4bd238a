// Copies a history from one `git http-backend` to another on the same machine.
import assert from 'node:assert'
import { rmSync } from 'node:fs'
import { dirname } from 'node:path'
import { cliPath, emptyRepository, refsOf } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { compare, measure } from './measure.js'
import { large } from './repositories.js'

const CLONE_AND_PUSH = 'git clone --mirror "$1" copy.git && git -C copy.git push --mirror "$2"'
// With a file size limit of 0, any write to a file fails.
const WITHOUT_DISK = ['sh', '-c', 'ulimit -f 0 && exec "$@"', 'sh']

export default async function () {
  const [source, destination] = [await gitHttp(), await gitHttp()]
  const expected = refsOf(large())
  const contender = (command) => async () => {
    const [cwd, to] = [scratch(), emptyRepository()]
    const env = { NODE_DISABLE_COMPILE_CACHE: '1' }
    const urls = [source.url(large()), destination.url(to)]
    const measured = await measure([...command, ...urls], { cwd, env })
    assert.equal(refsOf(to), expected)
    for (const dir of [cwd, dirname(to)]) rmSync(dir, { recursive: true })
    return measured
  }
  await compare('mirror between two HTTP servers, large', {
    'git-duplex mirror': contender([
      ...WITHOUT_DISK,
      process.execPath,
      cliPath,
      'mirror',
      '--refspec',
      'refs/*',
    ]),
    'git clone and push --mirror': contender(['sh', '-c', CLONE_AND_PUSH, 'sh']),
  })
}
