// Sizes that no test has time for: a 1 GiB blob, and a pack over 4 GiB. It needs 10 GB of disk.
import { createCipheriv, createHash } from 'node:crypto'
import { closeSync, createWriteStream, openSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createDeflate, deflateSync } from 'node:zlib'
import { encodeEntryHeader, encodePackHeader } from '../../lib/pack/header.js'
import { openRepository } from '../../lib/store/disk/open.js'
import { cliPath, emptyRepository } from '../support/git.js'
import { blob, delta, idOf, packFiles } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure } from './measure.js'

const GiB = 2 ** 30
const PIECE = 2 ** 20

function* hugeContent(seed) {
  const cipher = createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16))
  for (let at = 0; at < GiB; at += PIECE) yield cipher.update(Buffer.alloc(PIECE))
}

async function hugeId(content) {
  const hash = createHash('sha1').update(`blob ${GiB}\0`)
  for await (const piece of content) hash.update(piece)
  return hash.digest('hex')
}

/** A small blob, some huge ones, and then a delta whose base lies before them all. */
async function* hugePack(blobs) {
  const hash = createHash('sha1')
  let offset = 0
  const counted = (bytes) => (hash.update(bytes), (offset += bytes.length), bytes)
  const entry = (header, data) =>
    Buffer.concat([encodeEntryHeader({ ...header, size: data.length }, offset), deflateSync(data)])
  yield counted(encodePackHeader(blobs + 2))
  yield counted(entry({ type: 'blob' }, Buffer.from('near')))
  for (let seed = 0; seed < blobs; seed++) {
    yield counted(encodeEntryHeader({ type: 'blob', size: GiB }, offset))
    const deflated = Readable.from(hugeContent(seed)).pipe(
      createDeflate({ level: 0, chunkSize: PIECE }),
    )
    for await (const piece of deflated) yield counted(piece)
  }
  yield counted(entry({ type: 'ofs-delta', baseOffset: 12 }, delta(4, [0, 4], ' and far')))
  yield hash.digest()
}

async function checkReading(dir, lastSeed) {
  const repo = await openRepository(dir)
  const id = await hugeId(hugeContent(lastSeed))
  const far = await repo.objects.read(idOf(blob('near and far')))
  if (String(far.data) !== 'near and far' || (await hugeId(await repo.objects.stream(id))) !== id) {
    throw new Error('an object reads back wrongly')
  }
  await repo.close()
}

export default async function () {
  for (const [work, blobs] of Object.entries({ 'a 1 GiB blob': 1, 'a pack over 4 GiB': 4 })) {
    const pack = join(scratch(), 'huge.pack')
    await pipeline(hugePack(blobs), createWriteStream(pack))
    const indexes = []
    const variant =
      (...program) =>
      async () => {
        const [cwd, input] = [emptyRepository(), openSync(pack, 'r')]
        const measured = await measure([...program, 'index-pack', '--stdin'], {
          cwd,
          stdio: [input, 'ignore'],
        })
        closeSync(input)
        indexes.push(readFileSync(packFiles(cwd, '.idx')[0]))
        if (indexes.length === 1) await checkReading(cwd, blobs - 1)
        rmSync(cwd, { recursive: true })
        return measured
      }
    const variants = { 'git-duplex': variant(process.execPath, cliPath), git: variant('git') }
    await compare(`index-pack --stdin, ${work}`, variants, { runs: 1 })
    if (!indexes[0].equals(indexes[1])) throw new Error("the index differs from git's")
    rmSync(pack)
  }
}
