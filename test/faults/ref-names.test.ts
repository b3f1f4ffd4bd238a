// No name that a peer chooses writes outside refs/.
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { clone, fetch, openRepository, push, receivePack } from '../../index.js'
import { addCommits, emptyRepository, fsck, git, refsOf } from '../support/git.js'
import { answerTo } from '../support/our-servers.js'
import { buildPack, indexByGit } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { indexWithGit, packOf } from '../support/streams.js'
import { floodingServer } from './floods.js'

const source = emptyRepository()
const id = addCommits(source, 1)
const pack = packOf(source, 'main')

/** Each would write inside `root`, where the test would detect it. */
const namesFor = (root) => [
  ...['config', 'hooks/update', 'objects/info/alternates', 'ORIG_HEAD', 'worktrees/a/HEAD', 'refs'],
  ...['../outside', join(root, 'outside'), 'refs/../config', 'refs/heads/../../../outside'],
  ...['refs/tags/../../hooks/update', 'refs/heads/..\\..\\config', 'refs/heads//a', 'refs/heads/'],
  ...['refs/heads/a.lock', 'refs/heads/./a', `refs/heads/a\n${id}\trefs/heads/b`],
]

/** What every file under `root` holds, but for objects, refs and the record of a fetch. */
const others = (root) =>
  readdirSync(root, { recursive: true })
    .filter((path) => !/^repo\.git\/(objects\/pack\/|refs\/|packed-refs$|FETCH_HEAD$)/.test(path))
    .filter((path) => statSync(join(root, path)).isFile())
    .sort()
    .map((path) => `${path}: ${readFileSync(join(root, path))}`)

const listing = {
  0: (names, target) => [
    `${id} HEAD\0symref=HEAD:${target} report-status delete-refs`,
    ...names.map((name) => `${id} ${name}`),
    ...[null, 'NAK', pack],
  ],
  2: (names, target) => [
    ...['version 2', 'ls-refs=unborn', 'fetch', null, `unborn HEAD symref-target:${target}`],
    ...names.map((name) => `${id} ${name} symref-target:${target}`),
    ...[
      null,
      'packfile',
      Buffer.from(`${(pack.length + 5).toString(16).padStart(4, '0')}\x01`),
      pack,
      null,
    ],
  ],
}

const scriptedRemote = (version) => (names, target) =>
  floodingServer(() => [script(...listing[version](names, target))])
const oneLiners = (names) => names.filter((name) => !name.includes('\n'))

async function web(bodyFor) {
  const { url } = await gitHttp((request, response) => {
    const [body, type = 'text/plain'] = bodyFor(request.url.slice('/repo/'.length).split('?')[0])
    request
      .resume()
      .on('end', () => response.writeHead(body ? 200 : 404, { 'content-type': type }).end(body))
  })
  return url('/repo')
}

/** Each returns the address of a remote that has these names, and a HEAD that leads to `target`. */
const remotes = {
  'version 0': scriptedRemote(0),
  'version 2': scriptedRemote(2),
  'smart HTTP': (names, target) =>
    web((path) =>
      path === 'info/refs'
        ? [
            script('# service=git-upload-pack', null, ...listing[0](names, target).slice(0, -2)),
            'application/x-git-upload-pack-advertisement',
          ]
        : [script('NAK', pack), 'application/x-git-upload-pack-result'],
    ),
  'dumb HTTP'(names, target) {
    const name = `pack-${pack.subarray(-20).toString('hex')}`
    const files = {
      HEAD: `ref: ${target}\n`,
      'info/refs': oneLiners(names)
        .map((each) => `${id}\t${each}\n`)
        .join(''),
      'objects/info/packs': `P ../../outside.pack\nP ${name}.pack\n`,
      [`objects/pack/${name}.pack`]: pack,
      [`objects/pack/${name}.idx`]: indexByGit(pack),
    }
    return web((path) => [files[path]])
  },
  'a bundle'(names) {
    const lines = oneLiners(names).map((name) => `${id} ${name}\n`)
    const file = join(scratch(), 'a.bundle')
    writeFileSync(file, script(Buffer.from(`# v2 git bundle\n${lines.join('')}\n`), pack))
    return file
  },
}

for (const [kind, remote] of Object.entries(remotes)) {
  test(`${kind}: a clone and a fetch skip such names, and HEAD never leads to one`, async (t) => {
    const root = scratch()
    const dir = join(root, 'repo.git')
    const names = ['refs/heads/good', ...namesFor(root)]
    for (const target of ['config', 'refs/heads/../../config', 'refs/../hooks/update']) {
      const url = await remote(names, target)
      const place = join(scratch(), 'repo.git')
      await (await clone(url, place, { mirror: true })).close()
      const files = others(join(place, '..')).map((file) => file.split(':')[0])
      t.same(
        [files, refsOf(place)],
        [['repo.git/HEAD', 'repo.git/config'], `${id} refs/heads/good`],
      )
      t.match(readFileSync(join(place, 'HEAD'), 'utf8'), /^(ref: refs\/heads\/\w+|\w{40})\n$/)
      fsck(place)
    }

    const url = await remote(names, 'config')
    const repo = await openRepository(emptyRepository({ dir }))
    const before = others(root)
    await fetch(repo, url, {
      refspecs: ['+*:*', '+refs/heads/*:refs/remotes/origin/*'],
      tags: true,
    })
    await repo.close()
    t.same(others(root), before)
    t.equal(refsOf(dir), `${id} refs/heads/good\n${id} refs/remotes/origin/good`)
  })
}

test('a push neither tracks nor prunes such names, whatever the report contains', async (t) => {
  const root = scratch()
  const dir = indexWithGit(pack, emptyRepository({ dir: join(root, 'repo.git') }))
  const names = namesFor(root)
  const report = [
    'unpack ok',
    'ok refs/heads/main',
    'option refname config',
    ...names.map((name) => `ok ${name}`),
  ]
  const advertisement = listing[0](names, 'config').slice(0, -2)
  git(dir, 'update-ref', 'refs/heads/main', id)
  git(
    dir,
    'config',
    'remote.origin.url',
    await floodingServer(() => [script(...advertisement, ...report, null)]),
  )
  git(dir, 'config', 'remote.origin.fetch', '+*:*')
  const before = others(root)
  const repo = await openRepository(dir)
  const results = await push(repo, 'origin', { mirror: true })
  await repo.close()
  t.same(
    results.map(({ name, ok }) => [name, ok]),
    [['refs/heads/main', true]],
  )
  t.same(others(root), before)
})

test('a server neither makes nor deletes such names', async (t) => {
  const root = scratch()
  const dir = indexWithGit(pack, emptyRepository({ dir: join(root, 'repo.git') }))
  const before = others(root)
  const repo = await openRepository(dir)
  const zero = '0'.repeat(40)
  const names = ['HEAD', ...namesFor(root)]
  for (const [ids, tail] of [
    [`${zero} ${id}`, [buildPack([])]],
    [`${id} ${zero}`, []],
  ]) {
    const commands = names.map((name, at) => `${ids} ${name}${at ? '' : '\0report-status'}`)
    const { text } = await answerTo(receivePack(repo), script(...commands, null, ...tail))
    t.equal(text.match(/[\da-f]{4}ng /g).length, names.length)
  }
  await repo.close()
  t.same([others(root), refsOf(dir)], [before, ''])
})

test('a name with thousands of parts is refused before any folder is touched', async (t) => {
  const repo = await openRepository(indexWithGit(pack))
  const commands = [id, null].map((to) => ({ name: `refs/heads/${'a/'.repeat(1500)}${to}`, to }))
  for (const { reason } of await repo.refs.update(commands)) t.match(reason, /limits\.refDepth/)
  await repo.close()
})
