import { deflateSync } from 'node:zlib'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { applyDelta } from '../../lib/pack/delta.js'
import { decodeEntryHeader, encodeEntryHeader } from '../../lib/pack/header.js'
import { encodePackIndex, PackIndex } from '../../lib/pack/idx.js'
import {
  inflateInto,
  inflateStart,
  inflateStartWithPublicApi,
  inflateWithPublicApi,
} from '../../lib/pack/inflate.js'
import { gitBytes } from '../support/git.js'
import {
  blob,
  buildPack,
  delta,
  indexByGit,
  withBytesReplaced,
  incompressibleBytes,
} from '../support/packs.js'

const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 })

function holds(t, ...property) {
  const outcome = fc.check(fc.property(...property), { seed: 7, numRuns: 1000 })
  t.notOk(outcome.failed, fc.defaultReportMessage(outcome))
}

/** The result of `work`, or the code of its GitError. */
function outcomeOf(work) {
  try {
    return work()
  } catch (error) {
    if (error instanceof GitError) return error.code
    throw error
  }
}

test('an entry header decodes to what was encoded, and to null when cut', async (t) => {
  const number = fc.integer({ min: 1, max: 2 ** 48 })
  const kind = fc.constantFrom('commit', 'tree', 'blob', 'tag', 'ofs-delta', 'ref-delta')
  holds(t, kind, number, number, (type, size, distance) => {
    const base = { 'ofs-delta': { baseOffset: 12 }, 'ref-delta': { baseId: 'ab'.repeat(20) } }[type]
    const bytes = encodeEntryHeader({ type, size, ...base }, 12 + distance)
    const decode = (length) => decodeEntryHeader(bytes.subarray(0, length), 0, 12 + distance, 20)
    const expected = { type, size, length: bytes.length, ...base }
    return JSON.stringify(decode()) === JSON.stringify(expected) && decode(-1) === null
  })
})

test('an entry header that is endless, or points outside the pack, is refused', async (t) => {
  const decode = (...bytes) => decodeEntryHeader(Buffer.of(...bytes), 0, 100, 20)
  t.throws(() => decode(...Array(11).fill(0xb0)), /impossible size/)
  t.throws(() => decode(0x60, ...Array(11).fill(0x80)), /out of bounds/)
  t.throws(() => decode(0x60, 0), /cycle/)
  t.throws(() => decode(0x60, 89), /out of bounds/)
  t.throws(() => decode(0x50), /unknown type 5/)
})

test("the reused zlib handle agrees with Node's public API, on valid and damaged input", async (t) => {
  t.notEqual(inflateInto, inflateWithPublicApi, 'this version of Node passes the probe')
  const size = fc.constantFrom(0, 0, 0, -1, 1)
  holds(t, fc.string({ size: 'medium' }), edits, size, fc.nat(150), (text, changes, error, cut) => {
    const input = withBytesReplaced(
      Buffer.concat([incompressibleBytes(3), deflateSync(text), incompressibleBytes(20)]),
      changes,
    )
    const claimed = Math.max(0, text.length + error)
    const [fast, plain] = [inflateInto, inflateWithPublicApi].map((inflate) => {
      const room = Buffer.alloc(claimed + 1)
      const end = outcomeOf(() => inflate(input.subarray(0, cut), 3, claimed, room))
      return end > 0 ? `${end} ${room.toString('hex')}` : end
    })
    // Input that is both cut and too long for its size is an error for one and incomplete for the other.
    return fast === plain || (fast === 'CORRUPT_PACK' && plain === -1)
  })
})

test('both inflaters give the start of a stream, or of as much of it as there is', async (t) => {
  holds(t, fc.string({ size: 'medium' }), fc.nat(150), fc.nat(40), (text, cut, room) => {
    const deflated = deflateSync(text)
    const [fast, plain] = [inflateStart, inflateStartWithPublicApi].map((inflate) => {
      const output = Buffer.alloc(room + 1)
      return output.toString('latin1', 0, inflate(deflated.subarray(0, cut), output))
    })
    const expected = text.slice(0, cut < deflated.length ? fast.length : room + 1)
    return fast === plain && fast === expected
  })
})

test('a delta produces the runs that its instructions list', async (t) => {
  const base = incompressibleBytes(70_000)
  const copy = fc.tuple(fc.nat(69_000), fc.nat(400))
  holds(t, fc.array(fc.oneof(copy, fc.string())), (runs) => {
    const expected = runs.map((run) =>
      Array.isArray(run) ? base.subarray(run[0], run[0] + run[1]) : Buffer.from(run),
    )
    return applyDelta(base, delta(base.length, ...runs), Buffer.alloc).equals(
      Buffer.concat(expected),
    )
  })
  const bareCopy = Buffer.concat([delta(70_000, [0, 65_536]).subarray(0, -8), Buffer.of(0x80)])
  t.ok(
    applyDelta(base, bareCopy, Buffer.alloc).equals(base.subarray(0, 65_536)),
    'no size is 64 KiB',
  )
})

test('a malformed delta is refused', async (t) => {
  const apply =
    (...bytes) =>
    () =>
      applyDelta(Buffer.from('abc'), Buffer.of(...bytes), Buffer.alloc)
  t.throws(apply(4, 1, 1, 65), /size of its base/)
  t.throws(apply(3, 3, 0x91, 1, 3), /outside its base/)
  t.throws(apply(3, 1, 0, 0), /unknown instruction/)
  t.throws(apply(3, 0), /too short/)
  t.throws(apply(3, 2, 2, 65), /middle of an instruction/)
  t.throws(apply(3, 2, 1, 65), /fewer bytes/)
  t.throws(apply(3, 1, 2, 65, 65), /more bytes/)
  t.throws(apply(3), /malformed header/)
  const sound = delta(3, [0, 2], 'xyz', [1, 2])
  const allocate = (size) => Buffer.alloc(Math.min(size, 2 ** 20))
  holds(t, edits, fc.nat(30), (changes, length) => {
    const damaged = withBytesReplaced(sound, changes).subarray(0, length)
    outcomeOf(() => applyDelta(Buffer.from('abc'), damaged, allocate))
  })
})

test('git reads the 64-bit offsets that we write, and we read those that it writes', async (t) => {
  const offsets = [2 ** 40, 12, 2 ** 31 - 1, 2 ** 31, 2 ** 32 + 5]
  const entries = {
    count: 5,
    ids: incompressibleBytes(100),
    offsets,
    crcs: [1, 2, 3, 4, 0xffffffff],
  }
  const expected = offsets.map((offset, at) => {
    const crc = entries.crcs[at].toString(16).padStart(8, '0')
    return `${offset} ${entries.ids.toString('hex', at * 20, at * 20 + 20)} (${crc})`
  })
  const listing = gitBytes(
    '.',
    ['show-index'],
    await encodePackIndex(entries, '00'.repeat(20), 'sha1'),
  )
  t.same(listing.toString().trim().split('\n').sort(), expected.sort())

  const pack = buildPack(['a', 'b', 'c'].map(blob))
  const [narrow, wide] = [[], ['--index-version=2,12']].map((flags) => {
    return new PackIndex(indexByGit(pack, ...flags), 'sha1', 'a.idx')
  })
  t.ok(wide.bytes.length > narrow.bytes.length)
  t.same(
    [0, 1, 2].map((at) => wide.offset(at)),
    [0, 1, 2].map((at) => narrow.offset(at)),
  )
})

test('a damaged index is either read or refused with a GitError', async (t) => {
  const pack = buildPack(['a', 'b', 'c'].map(blob))
  const sound = indexByGit(pack, '--index-version=2,12')
  const late = fc.array(fc.tuple(fc.integer({ min: 1000, max: sound.length }), fc.nat(255)))
  holds(t, edits, late, fc.constantFrom(undefined, -8, -1, 500), (some, more, length) => {
    outcomeOf(() => {
      const index = new PackIndex(
        withBytesReplaced(sound, [...some, ...more]).subarray(0, length),
        'sha1',
        'a',
      )
      for (let at = 0; at < index.count; at++)
        index.findHex(index.hex(at), index.offset(at), index.crc(at))
    })
  })
  t.throws(() => new PackIndex(indexByGit(pack, '--index-version=1'), 'sha1', 'a'), /version 2/)
})
