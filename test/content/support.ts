// A repository with every kind of entry and name, and git's view of it.
import { decodeText, encodeText } from '../../lib/util/text.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { incompressibleBytes } from '../support/packs.js'

export const author = {
  name: 'Test',
  email: 'test@example.com',
  time: 1700000000,
  timezone: '+0000',
}

export const bytesOf = async (stream) => Buffer.concat(await stream.toArray())

/** The code of the error that `work` throws, or that the stream it returns fails with. */
export async function codeOf(work) {
  try {
    await (await work())?.toArray?.()
    return 'no error'
  } catch (error) {
    return error.code ?? error
  }
}

/** Commits with git. A file is text, bytes, null, or `[mode, content]`. Returns the id. */
export function gitCommit(dir, files, { branch = 'main', time = 1700000000 } = {}) {
  const parent = git(dir, 'for-each-ref', '--format=%(objectname)', `refs/heads/${branch}`)
  const who = `Test <test@example.com> ${time} +0000`
  const script = [`commit refs/heads/${branch}\ncommitter ${who}\ndata 7\nChange\n`]
  if (parent) script.push(`from ${parent}\n`)
  for (const [path, file] of Object.entries(files)) {
    const quoted = `"${[...encodeText(path)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')}"`
    const [mode, content] = Array.isArray(file) ? file : ['100644', file]
    if (file === null) script.push(`D ${quoted}\n`)
    else if (mode === '160000') script.push(`M ${mode} ${content} ${quoted}\n`)
    else
      script.push(`M ${mode} inline ${quoted}\ndata ${Buffer.byteLength(content)}\n`, content, '\n')
  }
  gitBytes(dir, ['fast-import', '--quiet'], Buffer.concat(script.map((part) => Buffer.from(part))))
  return git(dir, 'rev-parse', branch)
}

export const large = incompressibleBytes(1_100_000)

export function variedRepository(format = 'sha1') {
  const dir = emptyRepository({ format })
  const id = (digit) => digit.repeat(format === 'sha1' ? 40 : 64)
  gitCommit(dir, {
    README: 'Read me\n',
    empty: '',
    'a.c': 'c',
    'a/b/c/deep.txt': 'deep\n',
    'a/one.txt': 'one\n',
    a0: '0',
    'run.sh': ['100755', '#!/bin/sh\n'],
    link: ['120000', 'README'],
    'long-link': ['120000', 'x/'.repeat(80)],
    'vendor/module': ['160000', id('1')],
    'caf\udce9/\udcff.txt': 'Latin-1',
    'é/😀\n\ttab': 'UTF-8',
    [`${'d'.repeat(90)}/${'e'.repeat(60)}/${'f'.repeat(100)}`]: 'fits the prefix field',
    [`${'g'.repeat(200)}/\udce9${'h'.repeat(120)}`]: 'needs a pax header',
    'large.bin': large,
    'was-file': 'file',
    'was-folder/file': 'file',
  })
  git(dir, 'tag', '-a', '-m', 'One', 'v1', 'main')
  const changed = {
    README: ['100755', 'Read me\n'],
    'a/b/c/deep.txt': 'deeper\n',
    a0: ['120000', 'a.c'],
    empty: null,
    'vendor/module': ['160000', id('2')],
    'was-file/file': 'file',
    'was-folder': 'file',
    'new/folder/file': 'new',
  }
  gitCommit(dir, changed, { time: 1700000100 })
  return dir
}

const fieldsOf = (dir, args) => decodeText(gitBytes(dir, args)).split('\0').slice(0, -1)

export const lsTree = (dir, ...args) =>
  fieldsOf(dir, ['ls-tree', '-z', ...args]).map((line) => {
    const [, mode, type, hash, path] = /^(\d+) (\w+) (\w+)\t(.*)$/s.exec(line)
    return { path, mode, type, hash }
  })

export function diffTree(dir, ...args) {
  const fields = fieldsOf(dir, ['diff-tree', '-r', '-z', '--no-commit-id', ...args])
  const side = (mode, hash) => (mode === '000000' ? null : { mode, hash })
  return Array.from({ length: fields.length / 2 }, (_, at) => {
    const [fromMode, toMode, from, to, status] = fields[at * 2].slice(1).split(' ')
    return { path: fields[at * 2 + 1], status, from: side(fromMode, from), to: side(toMode, to) }
  })
}
