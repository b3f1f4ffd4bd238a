// The quirks and faults of S3 services, simulated by a mock.
import test from 'tape'
import { compact, initDfsRepository, openDfsRepository, s3Store } from '../../dfs.js'
import { manifestOf, pushFile, verifiedRefs } from '../support/blob-stores.js'
import { cli, sampleRepository } from '../support/git.js'
import { incompressibleBytes } from '../support/packs.js'
import { s3Mock } from '../support/s3-mock.js'
import { s3Client, s3Environment } from '../support/s3.js'
import { rejectionOf } from '../store/conformance.js'

const MiB = 1024 * 1024
const R2 = { bare: 400, equalParts: true, oneWriteASecond: true }
const FORMS = {
  'both forms': {},
  'quotes only': { bare: 400 },
  'quotes, ignoring the other form': { bare: 'ignored' },
  'no quotes': { quoted: 412 },
}
const large = incompressibleBytes(17 * MiB)
const text = (words) => Buffer.from(words)

/** The store as a new process has it. */
const connect = (mock, { client, ...options } = {}) =>
  s3Store({ client: s3Client(mock.url, client), bucket: 'bucket', ...options })

/** A mock that holds an empty repository `r`, and enables its quirks only after creating it. */
async function withRepository(given) {
  const behaviours = {}
  const mock = await s3Mock(behaviours)
  await initDfsRepository(connect(mock), 'r')
  Object.assign(behaviours, given)
  mock.requests.length = 0
  return mock
}

/** Injects a fault into the request that is number `at` among those that match. Resolves to that request. */
function injectFault(mock, fault, matches = () => true, at = 0) {
  let count = 0
  return new Promise((resolve) => {
    mock.fault = (request) => {
      if (!matches(request) || count++ !== at) return undefined
      resolve(request)
      return fault
    }
  })
}

const isPut = ({ method }) => method === 'PUT'
const isCommit = (request) => isPut(request) && request.key === 'r/manifest'
const isComplete = ({ method, query }) => method === 'POST' && query.has('uploadId')
const partsOf = (mock) => mock.requests.filter(({ query }) => query.has('partNumber'))
const open = (mock, { signal, ...options } = {}) =>
  openDfsRepository(connect(mock, options), 'r', { maxAge: Infinity, signal })

/** A new process pushes once. Returns what went wrong, if anything did. */
async function problemWithPush(mock, options) {
  const { ok, id } = await pushFile(await open(mock, options), 'main', 'a')
  mock.fault = () => undefined
  const store = connect(mock)
  if (!ok || (await verifiedRefs(store)).main !== id) return 'the push is lost'
  if ((await manifestOf(store)).generation !== 2) return 'the push is doubled'
  return mock.blobs.size === 3 ? undefined : `it left ${[...mock.blobs.keys()]}`
}

/** Runs `work` once for each fault at each PUT of a first push, concurrently. */
function atEachPut(behaviours, work) {
  const cases = [503, 'lost'].flatMap((fault) => [0, 1, 2, 3, 4, 5, 6].map((at) => [fault, at]))
  return Promise.all(
    cases.map(async ([fault, at]) => {
      const mock = await withRepository(behaviours)
      injectFault(mock, fault, isPut, at)
      return work(mock)
    }),
  )
}

for (const [name, behaviours] of Object.entries(FORMS)) {
  test(`with If-Match in ${name}, a first push survives a 503 or a lost answer at any write`, async (t) => {
    t.deepEqual((await atEachPut(behaviours, problemWithPush)).filter(Boolean), [])
  })

  test(`with If-Match in ${name}, a stale write is refused before and after the form is known`, async (t) => {
    const store = connect(await s3Mock(behaviours))
    const first = await store.swap('key', text('first'), null)
    t.equal(await store.swap('key', text('stale'), '0123'), null)
    const second = await store.swap('key', text('second'), first)
    t.equal(await store.swap('key', text('stale'), first), null)
    t.deepEqual(await store.get('key'), { data: text('second'), version: second })
  })
}

test('If-Match has quotes unless the store refuses them, which is found out once', async (t) => {
  for (const [behaviours, expected] of [
    [{}, [true, true, true]],
    [{ quoted: 412 }, [true, false, false, false]],
  ]) {
    const mock = await withRepository(behaviours)
    await pushFile(await open(mock), 'main', 'a')
    const tags = mock.requests.flatMap(({ headers }) => headers['if-match'] ?? [])
    t.deepEqual(
      tags.map((tag) => /^".*"$/.test(tag)),
      expected,
    )
  }
})

test('a store that ignores a condition is refused, whichever write meets a fault', async (t) => {
  for (const behaviours of [
    { ignoresIfNoneMatch: true },
    { quoted: 'ignored', bare: 'ignored' },
    { quoted: 412, bare: 'ignored' },
    { quoted: 412, bare: 400 },
  ]) {
    const results = await atEachPut(behaviours, async (mock) => {
      const error = await rejectionOf(pushFile(await open(mock), 'main', 'a'))
      return [error.code !== 'no failure', mock.requests.some(isCommit), mock.blobs.size].join()
    })
    t.deepEqual([...new Set(results)], ['true,false,1'], JSON.stringify(behaviours))
  }
})

test('racing pushes all land on a store that takes one write a second to a key', async (t) => {
  const mock = await withRepository(R2)
  // Without the SDK's own repeats, which wait for a random time.
  const push = async (name) =>
    pushFile(await open(mock, { client: { maxAttempts: 1 } }), name, name)
  const [a, b] = await Promise.all([push('a'), push('b')])
  t.deepEqual(await verifiedRefs(connect(mock)), { a: a.id, b: b.id })
  t.equal((await manifestOf(connect(mock))).generation, 3)
  t.ok(mock.requests.some(({ status }) => status === 429))
})

test('a write of the manifest that is never answered is made once, and later ones follow', async (t) => {
  const results = ['silent', 'unanswered'].map(async (fault) => {
    const mock = await withRepository()
    const repo = await open(mock, { timeout: 500 })
    const spoiled = injectFault(mock, fault, isCommit)
    const [a, b] = await Promise.all([pushFile(repo, 'a', 'a'), pushFile(repo, 'b', 'b')])
    await (
      await spoiled
    ).closed
    t.deepEqual(await verifiedRefs(connect(mock)), { a: a.id, b: b.id }, fault)
    t.equal((await manifestOf(connect(mock))).generation, 3)
  })
  await Promise.all(results)
})

test('every kind of request ends when the store is silent, or when a body stalls', async (t) => {
  const mock = await s3Mock()
  await connect(mock).put('key', [text('content')])
  const store = connect(mock, { timeout: 50 })
  const list = () => store.list('k')[Symbol.asyncIterator]().next()
  for (const [fault, send] of [
    ['silent', () => store.get('key')],
    ['stall', () => store.get('key')],
    ['stall', () => store.get('missing')],
    ['silent', list],
    ['stall', list],
    ['silent', () => store.put('key', [])],
    ['silent', () => store.put('key', [large])],
    ['silent', () => store.swap('key', text('new'), null)],
    ['silent', () => store.delete('key')],
  ]) {
    mock.fault = () => fault
    t.match((await rejectionOf(send())).message, /idle for 50 ms/, `${fault}: ${send}`)
  }
  await Promise.all(mock.requests.map(({ closed }) => closed))

  injectFault(mock, 'stall')
  const { data } = await connect(mock, { timeout: 500 }).get('key')
  t.equal(data.toString(), 'content', 'one stall is followed by a repeat')
})

test('the timeout holds for a client that ignores the signal, and a wrong one is refused', async (t) => {
  const client = { send: () => new Promise(() => {}) }
  const opening = openDfsRepository(s3Store({ client, bucket: 'b', timeout: 10 }), 'r')
  const { code, message } = await rejectionOf(opening)
  t.equal(code, 'IO_ERROR')
  t.match(message, /cannot read 's3:\/\/b\/r\/manifest': the store was idle/)
  t.throws(() => s3Store({ client, bucket: 'b', timeout: -1 }), /'timeout' must be/)
})

test('a transfer that is slow but moving outlasts the timeout', async (t) => {
  const mock = await s3Mock()
  const [small, part] = [incompressibleBytes(60), Buffer.alloc(24 * MiB)]
  await connect(mock).put('small', [small])
  mock.requests.length = 0
  mock.fault = ({ method }) => (method === 'POST' ? undefined : 'slow')
  const [{ data }] = await Promise.all([
    connect(mock, { timeout: 1500 }).get('small'),
    connect(mock, { timeout: 500 }).swap('large', part, null),
  ])
  t.ok(data.equals(small) && mock.blobs.get('large').data.equals(part))
  t.equal(mock.requests.length, 2, 'neither is repeated')
})

test("a handle's signal cancels the request that is under way", async (t) => {
  const cases = {
    'a read of the manifest': [({ method }) => method === 'GET', 'ABORTED'],
    'the check of conditional writes': [({ key }) => key.endsWith('.pack'), 'ABORTED'],
    'an upload': [({ key }) => key.endsWith('.idx'), 'ABORTED'],
    'a write of the manifest': [isCommit, 'OUTCOME_UNKNOWN'],
  }
  for (const [name, [matches, code]] of Object.entries(cases)) {
    const [mock, controller] = [await withRepository(), new AbortController()]
    const spoiled = injectFault(mock, 'silent', matches)
    const { signal } = controller
    const pushing = rejectionOf(open(mock, { signal }).then((repo) => pushFile(repo, 'main', 'a')))
    const { closed } = await spoiled
    controller.abort()
    t.equal((await pushing).code, code, name)
    await closed
  }
})

test("a read that handles share is cancelled only by the last one's signal", async (t) => {
  const mock = await withRepository()
  const { id } = await pushFile(await open(mock), 'main', 'a')
  for (const hasOther of [true, false]) {
    const [store, controller] = [connect(mock, { timeout: 500 }), new AbortController()]
    const repo = await openDfsRepository(store, 'r', { signal: controller.signal })
    const other = hasOther ? await openDfsRepository(store, 'r') : repo
    const spoiled = injectFault(mock, 'silent', ({ key }) => key.endsWith('.idx'))
    const reads = [repo, other].map(({ objects }) => rejectionOf(objects.read(id)))
    await spoiled
    controller.abort()
    t.equal((await reads[1]).code, hasOther ? 'no failure' : 'ABORTED')
  }
})

test('a signal cancels a listing of compact, and an upload, whose parts are removed', async (t) => {
  const mock = await withRepository()
  const [store, repo] = [connect(mock), await open(mock)]
  for (const [parameter, start] of [
    ['prefix', (signal) => compact(repo, { signal })],
    ['partNumber', (signal) => store.put('large', [large], { signal })],
  ]) {
    const controller = new AbortController()
    const spoiled = injectFault(mock, 'silent', ({ query }) => query.has(parameter))
    const running = rejectionOf(start(controller.signal))
    await spoiled
    controller.abort()
    t.deepEqual([(await running).code, mock.uploads.size], ['ABORTED', 0])
  }
})

test('parts are equal, and large enough for 10,000 to hold the size that is given', async (t) => {
  for (const [size, lengths] of [
    [undefined, [8, 8, 1]],
    [100_000 * MiB, [10, 7]],
  ]) {
    const mock = await s3Mock(R2)
    await connect(mock).put('large', [large.subarray(0, 5), large.subarray(5)], { size })
    t.deepEqual(
      partsOf(mock)
        .map(({ body }) => body.length / MiB)
        .sort((a, b) => b - a),
      lengths,
    )
    t.ok(mock.blobs.get('large').data.equals(large))
  }
})

test('parts stay equal in a long upload, and the largest pack goes up one part at a time', async (t) => {
  async function upload(bytes, size) {
    const seen = { lengths: [], inFlight: 0, mostInFlight: 0 }
    async function send({ input }) {
      if (!input.PartNumber) return { UploadId: 'id' }
      seen.lengths.push(input.Body.length / MiB)
      seen.mostInFlight = Math.max(seen.mostInFlight, ++seen.inFlight)
      await new Promise(setImmediate)
      seen.inFlight--
      return {}
    }
    const content = Array(bytes / MiB).fill(large.subarray(0, MiB))
    await s3Store({ client: { send }, bucket: 'b' }).put('key', content, { size })
    return [[...new Set(seen.lengths)], seen.mostInFlight]
  }
  t.deepEqual(await upload(402 * 8 * MiB), [[8], 3])
  t.deepEqual(await upload(210 * MiB, 1024 * 1024 * MiB), [[105], 1])
})

test('a large pack is uploaded with its size', async (t) => {
  const store = connect(await withRepository())
  const sizes = new Map()
  const put = (key, content, options) => {
    sizes.set(key, options.size)
    return store.put(key, content, options)
  }
  const repo = await openDfsRepository({ ...store, put }, 'r')
  await repo.objects.write({ type: 'blob', data: large.subarray(0, MiB) })
  const [{ name, size }] = (await manifestOf(store)).packs
  t.equal(sizes.get(`r/files/${name}.pack`), size)
})

test('a multipart upload whose last answer is lost succeeds, but not one that was removed', async (t) => {
  const mock = await s3Mock()
  injectFault(mock, 'lost', isComplete)
  await connect(mock).put('large', [large])
  t.ok(mock.blobs.get('large').data.equals(large))
  mock.fault = (request) => void (isComplete(request) && mock.uploads.clear())
  t.match((await rejectionOf(connect(mock).put('large', [large]))).message, /NoSuchUpload/)
})

for (const setting of ['WHEN_REQUIRED', 'WHEN_SUPPORTED']) {
  test(`a bucket with Object Lock takes pushes and parts, with checksums ${setting}`, async (t) => {
    const mock = await withRepository({ objectLock: true })
    const options = { client: { requestChecksumCalculation: setting } }
    t.equal(await problemWithPush(mock, options), undefined)
    const refusals = mock.requests.filter(({ status }) => status === 400)
    t.equal(refusals.length, setting === 'WHEN_REQUIRED' ? 1 : 0)
    await connect(mock, options).put('large', [large])
    t.ok(mock.blobs.get('large').data.equals(large))
  })
}

test('s3:// sends the checksums that AWS_REQUEST_CHECKSUM_CALCULATION asks for', async (t) => {
  const source = sampleRepository()
  for (const [setting, hasCrc] of [
    [undefined, false],
    ['when_supported', true],
  ]) {
    const mock = await s3Mock()
    const env = { ...s3Environment(mock.url), AWS_REQUEST_CHECKSUM_CALCULATION: setting }
    const { status } = await cli(['-C', source, 'push', '--mirror', 's3://bucket/r'], { env })
    const sent = mock.requests.filter(isPut).map(({ headers }) => 'x-amz-checksum-crc32' in headers)
    t.deepEqual([status, [...new Set(sent)]], [0, [hasCrc]], String(setting))
  }
})
