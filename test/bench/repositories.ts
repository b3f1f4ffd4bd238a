// The repositories that benchmarks work on: those given by --small and --large, or generated ones.
import { writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { addCommits, emptyRepository, git, gitBytes } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { settings } from './measure.js'

const SCRIPT_LENGTH = 64e6
const made = {}

/** About 33,000 objects if generated. Do not write to it. */
export const small = () =>
  (made.small ??= settings.small
    ? resolve(settings.small)
    : generate({ commits: 6200, files: 300 }))

/** Five times as many commits if generated, which takes some minutes. Do not write to it. */
export const large = () =>
  (made.large ??= settings.large
    ? resolve(settings.large)
    : generate({ commits: 30_000, files: 4000 }))

/** One commit under a great many packed refs. */
export function withRefs(count) {
  const dir = emptyRepository()
  const tip = addCommits(dir, 1)
  const lines = Array.from({ length: count }, (_, at) => `${tip} refs/pull/${1e6 + at}/head\n`)
  const header = '# pack-refs with: peeled fully-peeled sorted \n'
  writeFileSync(join(dir, 'packed-refs'), header + lines.join(''))
  return dir
}

/** A bare, fully packed history, the same every time: topic branches, merges and tags. */
export function generate({ commits, files, format = 'sha1' }) {
  const dir = emptyRepository({ format })
  const marks = join(scratch(), 'marks')
  const flags = [
    '--quiet',
    '--force',
    `--import-marks-if-exists=${marks}`,
    `--export-marks=${marks}`,
  ]
  let script = ''
  const flush = () => gitBytes(dir, ['-c', 'pack.compression=1', 'fast-import', ...flags], script)
  for (const command of history(commits, files)) {
    if (script.length > SCRIPT_LENGTH) {
      flush()
      script = ''
    }
    script += command
  }
  flush()
  git(dir, 'repack', '-adf', '--no-write-bitmap-index')
  git(dir, 'pack-refs', '--all')
  return dir
}

/** Commands for `git fast-import`. */
function* history(commits, fileCount) {
  let state = 1
  const random = () => (state = (state * 48_271) % 0x7fffffff) / 0x7fffffff
  const below = (limit) => Math.floor(random() * limit)
  // A few files, folders and words are far more popular than the rest.
  const skewed = (limit) => Math.floor(random() ** 3 * limit)
  const times = (length, make) => Array.from({ length }, make)
  const words = times(5000, () => below(36 ** (2 + below(5))).toString(36))
  const line = () => times(2 + below(9), () => words[skewed(words.length)]).join(' ')
  const folders = times(
    Math.ceil(fileCount / 25),
    (_, at) => `part${at % 12}/${at < 12 ? '' : `${words[at]}/`}`,
  )
  const files = times(fileCount, (_, at) => ({
    path: `${at % 20 ? folders[skewed(folders.length)] : ''}${words[below(words.length)]}-${at}.c`,
    lines: times(20 + skewed(1500), line),
  }))
  const data = (text) => `data ${text.length}\n${text}\n`
  const identity = (mark) => `Test <test@example.com> ${1_200_000_000 + mark * 5000} +0000`

  let marks = 0
  function commit(branch, parents, changed) {
    const mark = ++marks
    const contents = changed.map(
      ({ path, lines }) => `M 100644 inline ${path}\n${data(lines.join('\n'))}`,
    )
    const links = parents.map((parent, at) => `${at ? 'merge' : 'from'} :${parent}\n`)
    const message = data(times(2 + skewed(20), line).join('\n'))
    return `commit refs/heads/${branch}\nmark :${mark}\ncommitter ${identity(mark)}\n${message}${links.join('')}${contents.join('')}`
  }
  function edit() {
    const file = files[skewed(fileCount)]
    for (let hunks = 1 + skewed(5); hunks > 0; hunks--) {
      file.lines.splice(below(file.lines.length), skewed(12), ...times(1 + skewed(11), line))
    }
    return file
  }

  yield commit('main', [], files)
  for (let tip = marks, tags = 0; marks < commits; tip = marks) {
    const onTopic = new Set()
    const length = below(6)
    for (let step = 0; step < length; step++) {
      const changed = times(1 + skewed(7), edit)
      for (const file of changed) onTopic.add(file)
      yield commit('topic', [step ? marks : tip], changed)
    }
    yield commit('main', [tip], [edit(), edit()])
    if (length > 0) yield commit('main', [marks, marks - 1], [...onTopic])
    if (marks > (tags + 1) * 100) {
      yield `tag v${++tags}\nfrom :${marks}\ntagger ${identity(marks)}\n${data(line())}`
    }
  }
}
