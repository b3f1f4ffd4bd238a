import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { lsRemote } from '../../index.js'
import { basicAuth, executableFile, guardedHttp } from '../support/gateways.js'
import { cli, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

const server = await guardedHttp((given) => given === basicAuth('me:me'))
const url = server.url(sampleRepository())
const ANSWER = 'printf "username=me\\npassword=me\\n"'

async function signsIn(credentials) {
  return (await lsRemote(url, { credentials })).length > 0
}

test('a credential helper and an askpass program can open their streams by name', async (t) => {
  const helper = executableFile(`#!/bin/sh\ngrep -q ^host= /dev/stdin && ${ANSWER} >/dev/stdout\n`)
  t.ok(await signsIn({ helpers: [helper] }))
  t.ok(await signsIn({ askpass: executableFile('echo me >/dev/stdout\n') }))
})

test('a process that a helper leaves running when it stores is not waited for', async (t) => {
  const stop = join(scratch(), 'stop')
  t.teardown(() => writeFileSync(stop, ''))
  const daemon = `while test -d "$(dirname ${stop})" && ! test -e ${stop}; do sleep 0.1; done`
  const helper = executableFile(`#!/bin/sh\n${ANSWER}\ntest $1 = get || { ${daemon} & } 2>&-\n`)
  t.ok(await signsIn({ helpers: [helper] }))
})

test('git in a helper sees the settings of -c', async (t) => {
  const helper = '!f() { echo username=me; echo password=$(git config my.key); }; f'
  const args = ['-c', 'my.key=me', '-c', `credential.helper=${helper}`, 'ls-remote', url]
  const { status, stderr } = await cli(args)
  t.equal(status, 0, stderr)
})
