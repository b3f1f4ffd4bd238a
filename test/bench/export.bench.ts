// Writes the files of HEAD from `git http-backend` on the same machine, with and without filters.
import assert from 'node:assert'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { contentOf } from '../support/folders.js'
import { cliPath, git } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { compare, measure } from './measure.js'
import { large } from './repositories.js'

/** Git's checkout of HEAD, without the conversions that `.gitattributes` can request. */
function expectedContent(source) {
  const dir = scratch()
  git(dir, 'clone', '--shared', '--no-checkout', source, '.')
  writeFileSync(join(dir, '.git/info/attributes'), '* -text -ident -working-tree-encoding\n')
  git(dir, 'checkout')
  return contentOf(dir)
}

export default async function () {
  const url = (await gitHttp()).url(large())
  const expected = expectedContent(large())
  const contender = (command, check) => async () => {
    const dir = join(scratch(), 'files')
    const measured = await measure([...command, url, dir])
    check(contentOf(dir))
    rmSync(dir, { recursive: true })
    return measured
  }
  const pathsOf = (content) => Object.keys(content).sort()
  for (const allowFilter of ['true', 'false']) {
    // The server reads the same global settings as this process's git.
    git('.', 'config', '--global', 'uploadpack.allowFilter', allowFilter)
    await compare(`export over HTTP, large, ${allowFilter === 'true' ? 'with' : 'no'} filters`, {
      'git-duplex export': contender([process.execPath, cliPath, 'export'], (content) =>
        assert.deepEqual(content, expected),
      ),
      'git clone --depth 1': contender(['git', 'clone', '--depth', '1'], (content) =>
        assert.deepEqual(pathsOf(content), pathsOf(expected)),
      ),
    })
  }
  git('.', 'config', '--global', '--unset', 'uploadpack.allowFilter')
}
