// What CI asks of a server: shallow, partial and incremental fetches. Each is one version 2 request
// for HEAD, to a new `upload-pack --stateless-rpc` process.
import { closeSync, openSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { cliPath, emptyRepository, git, gitBytes } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure, note } from './measure.js'
import { large, small } from './repositories.js'

const words = ['-c', 'uploadpack.allowFilter=true', 'upload-pack', '--stateless-rpc']
const preload = join(import.meta.dirname, 'programs/longest-stall.js')
const packet = (line) => `${(line.length + 5).toString(16).padStart(4, '0')}${line}\n`

/** Writes the request to a file, and returns its path. */
function saveRequest(dir, lines) {
  const format = git(dir, 'rev-parse', '--show-object-format')
  const want = `want ${git(dir, 'rev-parse', 'HEAD')}`
  const head = ['command=fetch', `object-format=${format}`]
  const body = ['thin-pack', 'ofs-delta', 'no-progress', want, ...lines, 'done']
  const path = join(scratch(), 'request')
  writeFileSync(path, `${head.map(packet).join('')}0001${body.map(packet).join('')}0000`)
  return path
}

async function serve(program, dir, request, { output = '/dev/null', env = {} } = {}) {
  const stdio = [openSync(request, 'r'), openSync(output, 'w')]
  const options = { stdio, env: { ...env, GIT_PROTOCOL: 'version=2' } }
  return measure([...program, ...words, dir], options).finally(() =>
    stdio.forEach((fd) => closeSync(fd)),
  )
}

/** The size of the pack in a saved response, and its number of objects. Removes the file. */
function packIn(path) {
  const response = readFileSync(path)
  rmSync(path)
  const pieces = []
  for (let at = 0; at < response.length;) {
    const end = at + Math.max(4, parseInt(response.toString('latin1', at, at + 4), 16))
    if (end > at + 4 && response[at + 4] === 1) pieces.push(response.subarray(at + 5, end))
    at = end
  }
  const pack = Buffer.concat(pieces)
  return { bytes: pack.length, objects: pack.readUInt32BE(8) }
}

async function compareRequest(work, dir, lines) {
  const request = saveRequest(dir, lines)
  const [output, stallFile] = ['response', 'stall'].map((name) => join(scratch(), name))
  // These two runs also fill the system's cache.
  await serve(['git'], dir, request, { output })
  const theirs = packIn(output)
  const watched = [process.execPath, '--import', preload, cliPath]
  await serve(watched, dir, request, { output, env: { STALL_FILE: stallFile } })
  const ours = packIn(output)
  // How many objects a thin pack leaves out depends on which of the client's trees are read.
  const tolerance = lines.some((line) => line.startsWith('have')) ? theirs.objects / 100 : 0
  if (Math.abs(ours.objects - theirs.objects) > tolerance) {
    throw new Error(`${work}: we sent ${ours.objects} objects, and git ${theirs.objects}`)
  }

  await compare(work, {
    'git-duplex': () => serve([process.execPath, cliPath], dir, request),
    git: () => serve(['git'], dir, request),
  })
  note(`${work}, pack and stall`, {
    'pack size': `${ours.bytes} bytes, ${(ours.bytes / theirs.bytes).toFixed(3)} x git`,
    'longest stall': `${Math.round(Number(readFileSync(stallFile, 'utf8')))} ms`,
  })
}

async function requests(size, source) {
  // A local clone links the packs. The source's bitmaps and commit-graph are removed from it.
  const dir = scratch()
  git('.', 'clone', '--mirror', source, dir)
  for (const name of readdirSync(join(dir, 'objects'), { recursive: true })) {
    if (/\.bitmap$|commit-graph/.test(name))
      rmSync(join(dir, 'objects', name), { recursive: true, force: true })
  }
  const old = git(dir, 'rev-parse', 'HEAD~200')
  await compareRequest(`deepen 1, ${size}`, dir, ['deepen 1'])
  await compareRequest(`deepen 50, ${size}`, dir, ['deepen 50'])
  await compareRequest(`blob:none, ${size}`, dir, ['filter blob:none'])
  await compareRequest(`thin, have HEAD~200, ${size}`, dir, [`have ${old}`])

  git(dir, 'repack', '-adb', '--window=0')
  git(dir, 'commit-graph', 'write', '--reachable')
  await compareRequest(`blob:none, with a bitmap, ${size}`, dir, ['filter blob:none'])
  await compareRequest(`tree:0, with a bitmap, ${size}`, dir, ['filter tree:0'])
  rmSync(dir, { recursive: true })
}

function looseCopy(source) {
  const dir = emptyRepository({ format: git(source, 'rev-parse', '--show-object-format') })
  const pack = gitBytes(source, ['pack-objects', '--revs', '--stdout', '-q'], 'HEAD\n')
  gitBytes(dir, ['unpack-objects', '-q'], pack)
  git(dir, 'update-ref', 'HEAD', git(source, 'rev-parse', 'HEAD'))
  return dir
}

export default async function () {
  await requests('small', small())
  await compareRequest('clone of loose objects, small', looseCopy(small()), [])
  await requests('large', large())
}
