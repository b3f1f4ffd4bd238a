import { Readable } from 'node:stream'
import test from 'tape'
import { advertisement, pktLine } from '../../index.js'
import { emptyRepository, gitBytes, sampleRepository } from '../support/git.js'
import { script } from '../support/scripted.js'
import { failureOf } from '../support/streams.js'

const [a, b, zero] = ['a', 'b', '0'].map((digit) => digit.repeat(40))

async function decode(bytes, options?) {
  const decoder = Readable.from([bytes]).pipe(pktLine.decode()).pipe(advertisement.decode(options))
  return { refs: await decoder.toArray(), ...decoder.server }
}
const encode = async (refs, server) =>
  Buffer.concat(
    await Readable.from(refs).pipe(advertisement.encode(server)).pipe(pktLine.encode()).toArray(),
  )

test("git's advertisements are written back byte for byte", async (t) => {
  for (const [service, dir] of [
    ['upload-pack', sampleRepository()],
    ['upload-pack', sampleRepository({ format: 'sha256' })],
    ['receive-pack', emptyRepository()],
  ]) {
    const bytes = gitBytes('.', [service, '--advertise-refs', dir])
    const { refs, ...server } = await decode(bytes)
    t.equal((await encode(refs, server)).toString(), bytes.toString())
  }
})

test('symrefs, peeled tags, .have, shallow and the version survive a round trip', async (t) => {
  const refs = [
    { name: 'HEAD', hash: a, commit: null, target: 'refs/heads/main' },
    { name: 'refs/tags/caf\udce9', hash: b, commit: a },
  ]
  const server = { version: 1, haves: [b], shallow: [a] }
  const bytes = await encode(refs, { ...server, capabilities: ['ofs-delta'] })
  t.ok(
    bytes.includes(Buffer.from('caf\xe9^{}', 'latin1')),
    'a name that is not UTF-8 keeps its bytes',
  )
  t.deepEqual(await decode(bytes), {
    refs,
    ...server,
    objectFormat: 'sha1',
    capabilities: ['ofs-delta', 'symref=HEAD:refs/heads/main'],
  })
})

test('neither form of an empty repository holds a ref', async (t) => {
  t.deepEqual((await decode(script(null))).refs, [])
  const { refs, capabilities } = await decode(script(`${zero} capabilities^{}\0shallow\n`, null))
  t.deepEqual([refs, capabilities], [[], ['shallow']])
})

test('loose spelling is accepted, and an ill-formed name is passed over', async (t) => {
  const { refs, capabilities } = await decode(
    script(
      '# service=git-upload-pack',
      null,
      `${a.toUpperCase()} refs/heads/a\0 unknown=1  shallow`,
      `${b} refs/../../config\n`,
      `${b} refs/heads/b`,
      null,
    ),
  )
  t.deepEqual(
    refs.map(({ name, hash }) => `${hash} ${name}`),
    [`${a} refs/heads/a`, `${b} refs/heads/b`],
  )
  t.deepEqual(capabilities, ['unknown=1', 'shallow'])
})

test('a bad id, a missing flush and too many refs are errors', async (t) => {
  t.equal((await failureOf(decode(script('abc refs/heads/a\0', null)))).code, 'PROTOCOL_ERROR')
  t.equal((await failureOf(decode(script(`${a} refs/heads/a\0`)))).code, 'CONNECTION_CLOSED')
  const long = decode(script(`${a} refs/heads/a\0`, `${a} refs/heads/b`, null), {
    limits: { refs: 1 },
  })
  t.match((await failureOf(long)).message, /limits\.refs/)
})
