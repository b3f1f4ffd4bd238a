import {
  ListMultipartUploadsCommand,
  PutObjectCommand,
  PutObjectLockConfigurationCommand,
} from '@aws-sdk/client-s3'
import test from 'tape'
import { initDfsRepository, memoryStore, s3Store } from '../../dfs.js'
import { manifestOf, pushFile, verifiedRefs } from '../support/blob-stores.js'
import { examplesIn, runExample } from '../support/examples.js'
import { addCommits, cli, fsck, git, refsOf, sampleRepository } from '../support/git.js'
import { incompressibleBytes } from '../support/packs.js'
import { newBucket, requiresS3, s3Client, s3Environment, s3Relay } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { collect, rejectionOf } from '../store/conformance.js'

const s3 = requiresS3() && { ...(await newBucket()), relay: await s3Relay() }
const text = (...parts) => Buffer.from(parts.join(''))

for (const [name, store] of Object.entries({
  memory: memoryStore(),
  ...(s3 && { S3: s3.store }),
})) {
  test(`${name}: blobs are stored, read in ranges, listed and deleted`, async (t) => {
    const key = 'blobs/a b+é%20?#&.bin'
    t.equal(await store.get(key), null)
    await store.put(key, [text('01234'), text(''), text('56789')])
    await store.put('blobs/empty', [])
    t.equal((await store.get(key, { offset: 3, length: 4 })).data.toString(), '3456')
    t.equal((await store.get('blobs/empty')).data.length, 0)
    const listed = await collect(store.list('blobs/a'))
    t.deepEqual(
      listed.map((blob) => [blob.key, Math.abs(blob.time - Date.now()) < 300_000]),
      [[key, true]],
    )
    for (let times = 0; times < 2; times++) await store.delete(key)
    t.equal(await store.get(key), null)
  })

  test(`${name}: of racing conditional writes, exactly one wins`, async (t) => {
    t.equal(await store.swap('race', text('early'), '0123abcd'), null)
    let version = null
    for (let round = 0; round < 3; round++) {
      const racers = Array.from({ length: 8 }, (_, n) =>
        store.swap('race', text(round, n), version),
      )
      // Ceph answers some losers with status 500, so their outcome is unknown.
      const results = await Promise.all(racers.map((racer) => racer.catch(() => null)))
      const winner = results.findIndex((result) => result !== null)
      t.equal(results.filter((result) => result !== null).length, 1)
      version = results[winner]
      t.deepEqual(await store.get('race'), { data: text(round, winner), version })
    }
  })
}

test('an address that is not s3://bucket/path is refused, without showing a secret in it', async (t) => {
  for (const url of ['s3://', 's3://key:secret@bucket/r.git', 's3://bucket:9000/r.git']) {
    const { status, stderr } = await cli(['compact', url])
    t.deepEqual(
      [status, /s3:\/\/bucket\/path/.test(stderr), stderr.includes('secret')],
      [128, true, false],
    )
  }
})

if (s3) {
  const { bucket, client, store, relay } = s3
  const relayed = () => s3Store({ client: s3Client(relay.url), bucket })
  const env = s3Environment()

  /** Injects a fault into the first request that matches. */
  function injectFaultOnce(matches, fault) {
    relay.fault = (request) => {
      if (!matches(request)) return undefined
      relay.fault = () => undefined
      return fault
    }
  }

  test('a large blob goes up in parts, and one that fails leaves none behind', async (t) => {
    const piece = incompressibleBytes(3_000_001)
    const pieces = Array.from({ length: 6 }, () => piece)
    relay.requests.length = 0
    await relayed().put('large', pieces)
    t.equal(relay.requests.filter((request) => request.includes('partNumber')).length, 3)
    t.ok((await store.get('large')).data.equals(Buffer.concat(pieces)))

    function* failing() {
      yield* pieces
      throw new Error('the disk failed')
    }
    t.equal((await rejectionOf(store.put('never', failing()))).message, 'the disk failed')
    const { Uploads = [] } = await client.send(new ListMultipartUploadsCommand({ Bucket: bucket }))
    t.deepEqual([Uploads, await store.get('never')], [[], null])
  })

  test('a bucket with Object Lock takes uploads, and a repository if it honours conditions', async (t) => {
    const { bucket: Bucket } = await newBucket(undefined, { ObjectLockEnabledForBucket: true })
    const Rule = { DefaultRetention: { Mode: 'GOVERNANCE', Days: 1 } }
    const ObjectLockConfiguration = { ObjectLockEnabled: 'Enabled', Rule }
    await client.send(new PutObjectLockConfigurationCommand({ Bucket, ObjectLockConfiguration }))
    const large = incompressibleBytes(9_000_000)
    for (const setting of ['WHEN_REQUIRED', 'WHEN_SUPPORTED']) {
      const configured = s3Client(undefined, { requestChecksumCalculation: setting })
      const locked = s3Store({ client: configured, bucket: Bucket })
      for (const data of [text('small'), large]) {
        await locked.put(setting, [data])
        t.ok((await locked.get(setting)).data.equals(data), `${setting}, ${data.length} bytes`)
      }
    }

    // Ceph 16 ignores If-None-Match in a bucket that keeps versions, as one with Object Lock does.
    const overwrite = { Bucket, Key: 'WHEN_REQUIRED', Body: text('new'), IfNoneMatch: '*' }
    const isHonoured =
      (await rejectionOf(client.send(new PutObjectCommand(overwrite)))).name ===
      'PreconditionFailed'
    const { code } = await rejectionOf(initDfsRepository(s3Store({ client, bucket: Bucket }), 'r'))
    t.equal(code, isHonoured ? 'no failure' : 'UNSUPPORTED')
  })

  test('a listing goes on past its first page', async (t) => {
    const paged = s3Client()
    const twoAtOnce = (next) => (args) => next({ ...args, input: { ...args.input, MaxKeys: 2 } })
    paged.middlewareStack.add(twoAtOnce, { step: 'initialize' })
    for (const key of 'abcde') await store.put(`pages/${key}`, [])
    t.equal((await collect(s3Store({ client: paged, bucket }).list('pages/'))).length, 5)
  })

  test('a push is made once though its reply is lost, or is a conflict, or a read is cut', async (t) => {
    const repo = await initDfsRepository(relayed(), 'r', { maxAge: 0 })
    const onManifest =
      (verb) =>
      ({ method, url }) =>
        method === verb && url.includes('/manifest')
    for (const [verb, fault] of [
      ['PUT', 'reply'],
      ['PUT', 409],
      ['PUT', 503],
      ['GET', 'body'],
    ]) {
      const { generation } = await manifestOf(store)
      injectFaultOnce(onManifest(verb), fault)
      const { ok, id } = await pushFile(repo, 'main', `text ${fault}`)
      t.deepEqual([ok, await verifiedRefs(store)], [true, { main: id }], String(fault))
      t.equal((await manifestOf(store)).generation, generation + 1)
    }
  })

  test('s3:// is a remote: the first push makes the repository, and compact tidies it', async (t) => {
    const [source, copy, url] = [sampleRepository(), scratch(), `s3://${bucket}/team/a b.git`]
    const run = async (...args) => {
      const { status, stdout, stderr } = await cli(args, { env })
      if (status !== 0) throw new Error(stderr)
      return stdout.trim()
    }
    t.match(
      (await rejectionOf(run('ls-remote', url))).message,
      /no repository at 's3:\/\/test-\w+\/team\/a b.git'/,
    )
    const batched = `s3://${bucket}/batched.git`
    const assertCopied = async () =>
      t.equal(
        await run('ls-remote', '--symref', batched),
        git('.', 'ls-remote', '--symref', source),
      )
    await run('-C', source, 'push', '--mirror', '--batch-size', '5k', batched)
    await assertCopied()
    git(source, 'symbolic-ref', 'HEAD', 'refs/heads/topic')
    await run('mirror', source, batched)
    await assertCopied()
    git(source, 'symbolic-ref', 'HEAD', 'refs/heads/main')

    await run('-C', source, 'push', '--mirror', url)
    git(source, 'branch', '-D', 'topic')
    addCommits(source, 1)
    await run('mirror', '--prune', source, `${url}/`)
    t.match(
      await run('compact', '--grace', '0', url),
      /^packs: 1, objects dropped: 12, files deleted: 4$/,
    )
    t.equal(await run('ls-remote', '--symref', url), git('.', 'ls-remote', '--symref', source))
    await run('clone', '--mirror', url, copy)
    t.equal(refsOf(copy), refsOf(source))
    t.doesNotThrow(() => fsck(copy))
  })

  test('a wrong bucket or key is reported at once', async (t) => {
    const noBucket = await cli(['serve', 's3://no-such-bucket/x', '--http', '0'], { env })
    t.match(
      noBucket.stderr,
      /^fatal: cannot read 's3:\/\/no-such-bucket\/x\/manifest': .*NoSuchBucket/,
    )
    const noKey = await cli(['ls-remote', `s3://${bucket}/r`], {
      env: { ...env, AWS_SECRET_ACCESS_KEY: 'wrong' },
    })
    t.match(noKey.stderr, /^fatal: cannot read .*SignatureDoesNotMatch/)
  })

  test('the examples in the docs run', async (t) => {
    const examples = examplesIn('docs/s3.md').filter((code) => code.startsWith('// Needs '))
    t.ok(examples.length > 0)
    for (const code of examples) {
      const { status, stderr } = await runExample(code.replaceAll('my-bucket', bucket), { env })
      t.equal(status, 0, status === 0 ? 'it exits with status 0' : stderr)
    }
  })
}
