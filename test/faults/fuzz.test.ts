// Damaged exchanges, replayed to the real streams. Each must end, with a result or a GitError.
import { Readable } from 'node:stream'
import fc from 'fast-check'
import test from 'tape'
import {
  advertisement,
  GitError,
  openRepository,
  pktLine,
  receivePack,
  sideBand,
  transport,
  uploadPack,
} from '../../index.js'
import { limitsOf } from '../../lib/limits.js'
import { parseFilter } from '../../lib/revwalk/filter.js'
import { destinationOf, parseRefspec } from '../../lib/operations/refspec.js'
import { parseDaemonRequest } from '../../lib/protocol/daemon-request.js'
import { git, sampleRepository } from '../support/git.js'
import { answerTo } from '../support/our-servers.js'
import { buildPack } from '../support/packs.js'
import { pkt, replay } from '../support/scripted.js'
import { fetchPackFrom, sendPackTo } from '../support/streams.js'

// For a longer run: node build/test/faults/fuzz.test.js RUNS SEED
const [numRuns = 300, seed = 8] = process.argv.slice(2).map(Number)

const dir = sampleRepository()
const [main, old, tag] = git(dir, 'rev-parse', 'main', 'main~3', 'v1').split('\n')
const zero = '0'.repeat(40)
const pack = buildPack([]).toString('latin1')
const config = ['allowFilter', 'allowRefInWant'].map((name) => `uploadpack.${name}=true`)
const repo = await openRepository(dir, { config: [...config, 'receive.advertisePushOptions=true'] })

// In an exchange, a string is a pkt-line, and one in an array goes unframed.
const [FLUSH, DELIM, END] = [['0000'], ['0001'], ['0002']]
const latin1 = (text) => Buffer.from(text, 'latin1')
const bytesOf = (items) =>
  Buffer.concat(items.map((item) => (Array.isArray(item) ? latin1(item[0]) : pkt(latin1(item)))))

const piece = fc.constantFrom(
  ...'\0\n\x01\x02\x03\xff :=^*/-+%0',
  ...['', '..', '^{}', '9'.repeat(30), 'ERR ', 'HEAD', '__proto__', 'sha256', zero, main, tag],
)
const edit = fc.tuple(fc.nat(6), fc.nat(), fc.nat(), fc.nat(45), piece)

function damage(items, [kind, place, other, length, inserted]) {
  const at = place % items.length
  const item = items[at]
  if (kind === 0 && items.length > 1) return items.toSpliced(at, 1)
  if (kind === 1) return items.toSpliced(at, 0, items[other % items.length])
  if (kind === 2) return items.toSpliced(at, length % 2, [FLUSH, DELIM, END, inserted][other % 4])
  if (kind === 3) return items.slice(0, at + 1)
  const text = String(item)
  const from = other % (text.length + 1)
  const changed =
    text.slice(0, from) + inserted + text.slice(from + (kind === 4 ? length % 3 : length))
  return items.with(at, Array.isArray(item) ? [changed] : changed)
}

/** `exercise` returns or throws the error with which an exchange ends, if any. */
function fuzz(what, items, exercise) {
  test(`${what}, damaged, gives a result or a GitError`, async (t) => {
    const outcomeOf = async (given) => exercise(given)
    t.error(await outcomeOf(items), 'undamaged, it passes')
    const codes = new Set()
    const property = fc.asyncProperty(
      fc.array(edit, { minLength: 1, maxLength: 3 }),
      async (edits) => {
        const error = await outcomeOf(edits.reduce(damage, items)).catch((thrown) => thrown)
        // A stream wraps unexpected errors, so a bug in the library shows as the `cause`.
        const isBug = error?.code === 'IO_ERROR' || /^(Type|Range)Error/.test(error?.cause)
        if (error && (!(error instanceof GitError) || isBug)) throw error
        codes.add(error?.code)
      },
    )
    await fc.assert(property, { seed, numRuns, timeout: 60_000 })
    t.ok(codes.size > 1, [...codes].map((code) => code ?? 'results').join(', '))
  })
}

const refs = (capabilities) => [
  `${main} HEAD\0${capabilities} symref=HEAD:refs/heads/main object-format=sha1`,
  `${main} refs/heads/main`,
  `${tag} refs/tags/v1`,
  `${old} refs/tags/v1^{}`,
  `${old} .have`,
  `shallow ${old}`,
  FLUSH,
]
const bands = ['\x02counting\r', `\x01${pack}`, FLUSH]
const peer = (items) => transport(replay(bytesOf(items)))
const have = Array.from({ length: 20 }, (_, at) => (at ? String(at).padStart(40, '0') : old))
const fetching = async (items) =>
  (await fetchPackFrom(peer(items), { want: ['main'], have, depth: 2 })).error

fuzz(
  'the answer to a fetch in version 0',
  [
    ...['# service=git-upload-pack', FLUSH, 'version 1'],
    ...refs('multi_ack_detailed side-band-64k shallow'),
    ...[`shallow ${old}`, `unshallow ${main}`, FLUSH],
    ...[`ACK ${old} common`, `ACK ${old} ready`, 'NAK', `ACK ${old}`, ...bands],
  ],
  fetching,
)

fuzz(
  'the answer to a fetch in version 2',
  [
    ...['version 2', 'ls-refs=unborn', 'fetch=shallow ref-in-want', 'object-format=sha1', FLUSH],
    ...['unborn HEAD symref-target:refs/heads/new', `${main} refs/heads/main`],
    ...[`${tag} refs/tags/main/1 peeled:${old}`, FLUSH],
    ...['acknowledgments', `ACK ${old}`, 'ready', DELIM, 'shallow-info', `shallow ${old}`, DELIM],
    ...['wanted-refs', `${old} refs/heads/main`, DELIM, 'packfile', ...bands],
  ],
  fetching,
)

const report = [
  'unpack ok',
  'ok refs/heads/a',
  `option new-oid ${old}`,
  'ng refs/heads/b no',
  FLUSH,
]
const commands = ['a', 'b'].map((name) => ({ name: `refs/heads/${name}`, to: main }))
const pushing = async (items) => (await sendPackTo(peer(items), { commands })).error
fuzz('the answer to a push', [...refs('report-status-v2'), ...report], pushing)
fuzz(
  'the answer to a push, in bands',
  [...refs('report-status-v2 side-band-64k'), `\x01${bytesOf(report)}`, '\x02hook', FLUSH],
  pushing,
)

const serving = (serve, options) => async (items) =>
  (await answerTo(serve(repo, options), bytesOf(items))).error

fuzz(
  'a fetch in version 0',
  [
    `want ${main} multi_ack_detailed side-band-64k thin-pack include-tag filter deepen-relative`,
    ...[`want ${tag}`, `shallow ${old}`, 'deepen 2', 'filter combine:blob:limit=1k+tree:2', FLUSH],
    ...[`have ${old}`, FLUSH, 'done'],
  ],
  serving(uploadPack, { version: 0 }),
)

fuzz(
  'a fetch in version 2',
  [
    ...['command=ls-refs', 'agent=a', DELIM, 'peel', 'symrefs', 'ref-prefix refs/tags/', FLUSH],
    ...['command=fetch', 'object-format=sha1', 'server-option=x', DELIM, 'thin-pack'],
    ...[`want ${main}`, 'want-ref refs/heads/topic', 'deepen-since 1600000100', 'deepen-not v1'],
    ...['filter object:type=tree', `have ${old}`, 'done', FLUSH, FLUSH],
  ],
  serving(uploadPack, { version: 2 }),
)

fuzz(
  'a push',
  [
    `shallow ${old}`,
    `${zero} ${main} refs/heads/a\0report-status-v2 side-band-64k atomic push-options`,
    ...[`${old} ${zero} refs/tags/none`, FLUSH, 'an option', FLUSH, [pack]],
  ],
  serving(receivePack, {}),
)

const through = (decode) => (items) =>
  new Promise((resolve) => {
    const packets = Readable.from([bytesOf(items)])
      .pipe(pktLine.decode())
      .on('error', resolve)
    packets.pipe(decode()).on('error', resolve).on('end', resolve).resume()
  })
fuzz('an advertisement', refs('ofs-delta'), through(advertisement.decode))
fuzz('a side band', bands, through(sideBand.demux))

const each = (parse) => (items) => items.forEach((item) => parse(String(item)))
fuzz(
  'the first line to a daemon',
  ['git-upload-pack /a.git\0host=b:9418\0\0version=2\0'],
  each((text) => parseDaemonRequest({ type: 'pkt-line', data: latin1(text) })),
)
fuzz(
  'a filter',
  ['combine:blob:limit=1k+tree%3A2+object:type=tag', 'blob:none'],
  each((text) => parseFilter(text, limitsOf())),
)
for (const direction of ['fetch', 'push']) {
  fuzz(
    `a refspec to ${direction}`,
    ['+refs/heads/*:refs/remotes/a/*', '^refs/heads/b*', '@:c', ':d'],
    each((text) => destinationOf([parseRefspec(text, direction)], 'refs/heads/$&')),
  )
}

test.onFinish(() => repo.close())
