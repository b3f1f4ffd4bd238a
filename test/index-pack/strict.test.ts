import test from 'tape'
import { emptyRepository } from '../support/git.js'
import { storePack } from '../support/indexing.js'
import { blob, buildPack, idOf, indexByGit, object, tree, TEST_IDENTITY } from '../support/packs.js'
import { indexWithGit } from '../support/streams.js'

const [file, empty] = [blob('content'), tree()]
const [FILE, FOLDER] = [idOf(file), idOf(empty)]
const named = (name, mode = '100644') => [tree([mode, name, mode === '40000' ? FOLDER : FILE])]
const listing = (names) => [
  tree(
    ...names
      .split(' ')
      .map((name) =>
        name.endsWith('/') ? ['40000', name.slice(0, -1), FOLDER] : ['100644', name, FILE],
      ),
  ),
]
const commitOf = (rest) => [object('commit', `tree ${FOLDER}\n${rest}`)]
const authored = (identity) => commitOf(`author ${identity}\ncommitter ${TEST_IDENTITY}\n\nm\n`)
const tagOf = (rest) => [object('tag', `object ${FILE}\ntype blob\n${rest}`)]
const holding = (name, text) => [blob(text), tree(['100644', name, idOf(blob(text))])]
const submodule = (name, setting) => holding('.gitmodules', `[submodule "${name}"]\n\t${setting}\n`)
const url = (value) => submodule('a', `url = ${value}`)

/** Objects with each problem, by git's name for it. */
const cases = {
  none: [
    ...['.github', 'git~2', '...', '.git.x', 'a.git', 'é', '.gitmodules'].map((name) =>
      named(name),
    ),
    named('old', '100664'),
    named('.gitattributes', '120000'),
    listing('a.b a/ a0'),
    listing('a a.b b/'),
    authored(' <> 0 +0000'),
    commitOf(`author ${TEST_IDENTITY}\ncommitter ${TEST_IDENTITY}\n`),
    tagOf('tag a..b\n\nm\n'),
    ...['../sibling.git', 'https://user@example.com/a', 'host:path', './a'].map(url),
    holding('.gitattributes', `${'a'.repeat(2047)}\n`.repeat(3)),
  ],
  hasDot: [named('.')],
  hasDotdot: [named('..', '40000')],
  hasDotgit: [
    '.git',
    '.GiT',
    'GIT~1',
    '.git. .',
    '.git::$INDEX_ALLOCATION',
    '.g\u200cit',
    'a\\.git',
    '.git\\a',
  ].map((name) => named(name)),
  fullPathname: [named('a/b')],
  nullSha1: [[tree(['160000', 'a', '0'.repeat(40)])]],
  zeroPaddedFilemode: [named('a', '0100644')],
  treeNotSorted: [listing('b a'), listing('a/ a.b')],
  duplicateEntries: [listing('a a'), listing('a a/'), listing('a a.b a.c a/')],
  gitmodulesSymlink: ['.gitmodules', 'GITMOD~1', 'gi7eba~9', '~1000000', '.gitmodules '].map(
    (name) => named(name, '120000'),
  ),
  gitmodulesBlob: [named('.gitmodules', '40000')],
  gitmodulesName: [submodule('../../hooks', 'path = a')],
  gitmodulesPath: [submodule('a', 'path = -x')],
  gitmodulesUpdate: [submodule('a', 'update = !true')],
  gitmodulesUrl: [
    '-x',
    '-x\n[broken',
    './a%0ab',
    '../../:a',
    'https:///a',
    'http::example.com/a',
    'https://example.com/%0A',
  ].map(url),
  gitattributesLineLength: [holding('.gitattributes', 'a'.repeat(2048))],
  missingAuthor: [commitOf(`committer ${TEST_IDENTITY}\n\nm\n`)],
  multipleAuthors: [authored(`${TEST_IDENTITY}\nauthor ${TEST_IDENTITY}`)],
  missingCommitter: [commitOf(`author ${TEST_IDENTITY}\n\nm\n`)],
  nulInHeader: [authored('A\0 <a> 1 +0000')],
  nulInCommit: [commitOf(`author ${TEST_IDENTITY}\ncommitter ${TEST_IDENTITY}\n\n\0`)],
  unterminatedHeader: [commitOf(`author ${TEST_IDENTITY}\ncommitter ${TEST_IDENTITY}`)],
  missingNameBeforeEmail: [authored('<a> 1 +0000')],
  badName: [authored('A> <a> 1 +0000')],
  missingEmail: [authored('A 1 +0000'), tagOf('tag t\ntagger A\n\nm\n')],
  missingSpaceBeforeEmail: [authored('A<a> 1 +0000')],
  badEmail: [authored('A <a 1 +0000')],
  missingSpaceBeforeDate: [authored('A <a>1 +0000')],
  zeroPaddedDate: [authored('A <a> 01 +0000')],
  badDateOverflow: [authored('A <a> 9223372036854775808 +0000')],
  badDate: [authored('A <a> x +0000')],
  badTimezone: [authored('A <a> 1 +000'), authored('A <a> 1 0000')],
}

const problemIn = (text) =>
  /(?:^|error: )(?:object|tree|commit|tag|\.git\w+) \w+: (\w+):/m.exec(text)?.[1] ?? text

function verdictOfGit(pack, dir) {
  try {
    return indexWithGit(pack, dir) && 'none'
  } catch (error) {
    return problemIn(error.stderr.toString())
  }
}

for (const [problem, samples] of Object.entries(cases)) {
  test(`strict finds ${problem === 'none' ? 'no problem' : problem} where git does`, async (t) => {
    const [ours, theirs] = [emptyRepository(), emptyRepository()]
    for (const objects of samples) {
      const pack = buildPack([file, empty, ...objects])
      const verdict = await storePack(pack, { dir: ours, strict: true }).then(
        () => 'none',
        (error) => problemIn(error.message),
      )
      t.same(
        [verdict, verdictOfGit(pack, theirs)],
        [problem, problem],
        JSON.stringify(objects[0].data.toString('latin1', 0, 80)),
      )
    }
  })
}

test('objects that cannot be parsed are refused only if an option requires parsing them', async (t) => {
  for (const type of ['commit', 'tree', 'tag']) {
    const pack = buildPack([object(type, 'nonsense')])
    t.ok((await storePack(pack)).index.equals(indexByGit(pack)))
    t.match(
      await storePack(pack, { strict: true }).catch(String),
      new RegExp(`${type} \\w+ is malformed`),
    )
  }
})
