// The library inside other people's tools.
import { existsSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import test from 'tape'
import { examplesIn, exampleProjectFolder } from '../support/examples.js'
import { emptyRepository, refsOf, run } from '../support/git.js'
import { projectRoot, scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { checkCopy, countJobsPath, heavyRepository, jobsIn } from './support.js'

const source = heavyRepository()
const url = (await gitHttp()).url(source)
const REQUIRE =
  "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url)"

for (const [format, name] of Object.entries({ cjs: 'app.cjs', esm: 'app.mjs' })) {
  test(`an esbuild bundle (${format}) starts our workers, not the worker.js beside it`, async (t) => {
    const cwd = scratch()
    writeFileSync(
      join(cwd, 'worker.js'),
      "import('node:fs').then((fs) => fs.writeFileSync('started', ''))",
    )
    const contents = `import '${countJobsPath}'
      import { clone } from './index.js'
      clone('${url}', 'copy.git', { mirror: true }).then((repo) => repo.close())`
    const { warnings } = buildSync({
      stdin: { contents, resolveDir: join(projectRoot, 'build') },
      outfile: join(cwd, name),
      bundle: true,
      minify: true,
      platform: 'node',
      external: ['@aws-sdk/client-s3'],
      format,
      banner: format === 'esm' ? { js: REQUIRE } : {},
    })
    t.same(warnings, [], 'esbuild warns of nothing')
    const result = await run(process.execPath, [name], { cwd })
    checkCopy(t, result, join(cwd, 'copy.git'), source, 'clone')
    t.ok(jobsIn(result.stderr) > 0, 'worker threads resolved its deltas')
    t.notOk(existsSync(join(cwd, 'started')))
  })
}

test('under Jest, set up as the docs say, the library clones, pushes and serves', async (t) => {
  const cwd = exampleProjectFolder()
  const pushed = emptyRepository()
  const [manifest] = examplesIn('docs/runtimes.md', 'json')
  writeFileSync(join(cwd, 'package.json'), manifest)
  writeFileSync(
    join(cwd, 'library.test.js'),
    `import { once } from 'node:events'
    import { createServer } from 'node:http'
    import { pathToFileURL } from 'node:url'
    import { runInNewContext } from 'node:vm'
    import { clone, httpHandler, lsRemote, openRepository, push } from 'git-duplex'
    import { jobsDone } from '${countJobsPath}'

    test('a round trip', async () => {
      const repo = await clone(new URL('${url}'), 'copy.git', { mirror: true })
      expect(jobsDone()).toBeGreaterThan(0)
      const open = () => openRepository('${pushed}')
      const server = createServer(httpHandler({ open, allowPush: true })).listen(0, '127.0.0.1')
      await once(server, 'listening')
      const to = 'http://127.0.0.1:' + server.address().port + '/pushed.git'
      await push(repo, to, { refspecs: ['refs/*:refs/*'] })
      await (await clone(to, 'again.git')).close()
      await once(server.close(), 'close')
      await expect(lsRemote(to)).rejects.toMatchObject({
        code: 'CONNECTION_FAILED',
        message: expect.stringMatching(/: connect ECONNREFUSED.*that the server is running/),
      })

      const data = runInNewContext('new Uint8Array(0)')
      expect(await repo.objects.write({ type: 'blob', data })).toMatch(/^e69de29b/)
      await repo.close()
      await (await clone(pathToFileURL('copy.git'), 'local.git')).close()
    }, 120_000)`,
  )
  const jest = `"${process.execPath}" node_modules/jest/bin/jest.js --no-cache`
  const script = JSON.parse(manifest).scripts.test.replace(/jest$/, jest)
  const result = await run('sh', ['-c', script], { cwd })
  checkCopy(t, result, pushed, source, 'the test')
  t.equal(refsOf(join(cwd, 'again.git')), refsOf(source))
})

test("under Node's permission model, the main thread does the workers' jobs", async (t) => {
  const cwd = scratch()
  const program = `import '${countJobsPath}'
    import { clone } from '${join(projectRoot, 'build/index.js')}'
    await (await clone('${url}', 'copy.git', { mirror: true })).close()`
  writeFileSync(join(cwd, 'app.mjs'), program)
  const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag)
  const modules = join(projectRoot, 'node_modules')
  const readable = [cwd, projectRoot, realpathSync(modules)].filter((dir) => dir !== modules)
  const flags = [
    has('--permission') ? '--permission' : '--experimental-permission',
    ...readable.map((dir) => `--allow-fs-read=${dir}`),
    `--allow-fs-write=${cwd}`,
    ...['--allow-net'].filter(has),
  ]
  const result = await run(process.execPath, [...flags, 'app.mjs'], { cwd })
  checkCopy(t, result, join(cwd, 'copy.git'), source, 'clone')
  t.equal(jobsIn(result.stderr), 0)
})
