// The size of our packs and the time to make them, beside git's. Git checks the packs.
import { closeSync, openSync, readSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { addCommits, cliPath, emptyRepository, git, gitBytes, run } from '../support/git.js'
import { linesOf } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { compare, measure, note } from './measure.js'
import { large, small } from './repositories.js'

const words = ['pack-objects', '--revs', '--stdout', '--delta-base-offset', '-q']
const programs = { 'git-duplex': [process.execPath, cliPath], git: ['git'] }

/** Runs one of the programs, which writes its pack to `output`. */
async function pack(name, dir, { flags = [], input = [], output = '/dev/null' }) {
  const list = join(scratch(), 'input')
  writeFileSync(list, input.map((line) => `${line}\n`).join(''))
  const stdio = [openSync(list, 'r'), openSync(output, 'w')]
  const command = [...programs[name], ...words, ...flags]
  return measure(command, { cwd: dir, stdio }).finally(() => stdio.forEach((fd) => closeSync(fd)))
}

/** Our pack's size over git's. Git must accept ours, and must have packed no fewer objects. */
async function sizeRatio(dir, request) {
  const [ours, theirs] = Object.keys(programs).map((name) => join(scratch(), `${name}.pack`))
  await pack('git-duplex', dir, { ...request, output: ours })
  await pack('git', dir, { ...request, output: theirs })
  const receiver = emptyRepository({ format: git(dir, 'rev-parse', '--show-object-format') })
  writeFileSync(`${receiver}/objects/info/alternates`, `${dir}/objects`)
  const input = openSync(ours, 'r')
  await measure(['git', 'index-pack', '--stdin', '--fix-thin'], {
    cwd: receiver,
    stdio: [input, 'ignore'],
  })
  closeSync(input)
  if (countIn(ours) > countIn(theirs)) throw new Error('our pack has more objects')
  const ratio = statSync(ours).size / statSync(theirs).size
  for (const path of [ours, theirs, receiver]) rmSync(path, { recursive: true })
  return `${ratio.toFixed(3)} x git`
}

function countIn(path) {
  const [header, file] = [Buffer.alloc(12), openSync(path, 'r')]
  readSync(file, header)
  closeSync(file)
  return header.readUInt32BE(8)
}

function copyOf(source) {
  const dir = scratch()
  git('.', 'clone', '--mirror', source, dir)
  return dir
}

/** The runs of one process that packs again and again. */
async function inOneProcess(dir, requests) {
  const program = join(import.meta.dirname, 'programs/pack-again.js')
  const result = await run(process.execPath, [program, dir], { input: JSON.stringify(requests) })
  if (result.status !== 0) throw new Error(result.stderr)
  return JSON.parse(result.stdout)
}

async function sizes(size, dir) {
  const id = (name) => git(dir, 'rev-parse', name)
  const fetch = (count) => ({ flags: ['--thin'], input: [id('HEAD'), `^${id(`HEAD~${count}`)}`] })
  const requests = {
    'an older commit': { input: [id('HEAD~500')] },
    'depth 1': { input: [`--shallow ${id('HEAD')}`, id('HEAD')] },
    'thin, 1 commit': fetch(1),
    'thin, 100 commits': fetch(100),
  }
  const figures = {}
  for (const [name, request] of Object.entries(requests))
    figures[name] = await sizeRatio(dir, request)
  figures.everything = await sizeRatio(dir, { flags: ['--all'] })
  note(`pack size, ${size}`, figures)
}

export default async function () {
  await sizes('small', small())
  const loose = emptyRepository({ format: git(small(), 'rev-parse', '--show-object-format') })
  gitBytes(loose, ['unpack-objects', '-q'], gitBytes(small(), [...words, '--all'], ''))
  const refs = git(small(), 'for-each-ref', '--format=create %(refname) %(objectname)')
  gitBytes(loose, ['update-ref', '--stdin'], `${refs}\n`)
  git(loose, 'symbolic-ref', 'HEAD', git(small(), 'symbolic-ref', 'HEAD'))
  await sizes('small, loose', loose)
  await sizes('large', large())

  const dir = copyOf(large())
  const both = (from, request) =>
    Object.fromEntries(Object.keys(programs).map((name) => [name, () => pack(name, from, request)]))
  const all = { flags: ['--all'] }
  await compare('pack-objects, small, loose', both(loose, all))
  await compare('pack-objects, large, no bitmap', both(dir, all))

  const tips = () => linesOf(git(dir, 'rev-parse', '--all'))
  const want = tips()
  const expected = Number(git(dir, 'rev-list', '--objects', '--count', '--all'))
  const stalls = []
  const again = async (requests) => {
    const runs = await inOneProcess(dir, requests)
    if (runs[0].objects !== expected) throw new Error('the count of objects differs')
    stalls.push(...runs.map(({ stall }) => stall))
    return runs.at(-1)
  }
  const branch = git(dir, 'symbolic-ref', '--short', 'HEAD')
  const [head, parent] = linesOf(git(dir, 'rev-parse', 'HEAD', 'HEAD~'))
  addCommits(dir, 1, { branch })
  const pushed = tips()
  git(dir, 'update-ref', 'HEAD', head)
  const compareAgain = (work, second) =>
    compare(`pack-objects, large, ${work}`, {
      'git-duplex': () => again([{ want }, { want: second }]),
      git: () => pack('git', dir, all),
    })
  await compareAgain('no bitmap, again', want)
  await compareAgain('no bitmap, again after a push', pushed)
  note('pack-objects, large, longest stall', { milliseconds: Math.round(Math.max(...stalls)) })

  const oneCommit = { want: [head], have: [parent], thin: true }
  await compare('pack-objects, large, one commit, in a running server', {
    'git-duplex': async () => (await inOneProcess(dir, Array(200).fill(oneCommit))).at(-1),
    git: () => pack('git', dir, { flags: ['--thin'], input: [head, `^${parent}`] }),
  })

  git(dir, 'commit-graph', 'write', '--reachable')
  await compare('pack-objects, large, with a commit-graph', both(dir, all))
  git(dir, 'repack', '-adb')
  await compare("pack-objects, large, with git's bitmap", both(dir, all))
  await compareAgain("with git's bitmap, again", want)
}
