// One task on a remote that is not cloned:  remote.js LIBRARY TASK URL PATH DIR
import fs from 'node:fs'

const [library, task, url, path, dir] = process.argv.slice(2)
const author = { name: 'Test', email: 'test@example.com' }
const content = `changed by process ${process.pid} at ${Date.now()}\n`

if (library === 'git-duplex') {
  const [{ openRemote }, { archive, commit, log, readFile }] = await Promise.all([
    import('../../../index.js'),
    import('../../../entries/content.js'),
  ])
  const repo = await openRemote(url)
  if (task === 'read') fs.writeFileSync(1, await readFile(repo, 'HEAD', path))
  else if (task === 'archive') archive(repo, 'HEAD').pipe(process.stdout)
  else if (task === 'log') {
    for await (const { hash } of log(repo, 'HEAD', { limit: 20 })) console.log(hash)
  } else await commit(repo, { branch: 'HEAD', message: 'Edit', author, files: { [path]: content } })
} else {
  // It has no filters, so a shallow clone is the least that it can fetch.
  const [git, { default: http }] = [
    await import('isomorphic-git'),
    await import('isomorphic-git/http/node'),
  ]
  const common = { fs, http, dir, cache: {} }
  await git.clone({ ...common, url, depth: 1, singleBranch: true, noTags: true, noCheckout: true })
  const oid = await git.resolveRef({ ...common, ref: 'HEAD' })
  if (task === 'read')
    fs.writeFileSync(1, (await git.readBlob({ ...common, oid, filepath: path })).blob)
  else {
    const blob = await git.writeBlob({ ...common, blob: Buffer.from(content) })
    const entries = (await git.readTree({ ...common, oid })).tree.filter(
      (entry) => entry.path !== path,
    )
    entries.push({ mode: '100644', path, oid: blob, type: 'blob' })
    const tree = await git.writeTree({ ...common, tree: entries })
    await git.commit({ ...common, tree, author, message: 'Edit' })
    await git.push(common)
  }
}
