// Clones with another JavaScript library, without a checkout:  clone.js LIBRARY URL DIR
import fs from 'node:fs'
import { dirname } from 'node:path'

const [library, url, dir] = process.argv.slice(2)
const { mkdir, readdir, readFile, rm, stat, writeFile } = fs.promises

if (library === 'isomorphic-git') {
  const [{ clone }, { default: http }] = [
    await import('isomorphic-git'),
    await import('isomorphic-git/http/node'),
  ]
  await clone({ fs, http, gitdir: dir, dir, url, noCheckout: true })
} else {
  const { createGit } = await import('just-git')
  const disk = {
    mkdir,
    readdir,
    rm,
    readFile: (path) => readFile(path, 'utf8'),
    readFileBuffer: (path) => readFile(path),
    writeFile: (path, content) =>
      mkdir(dirname(path), { recursive: true }).then(() => writeFile(path, content)),
    exists: async (path) => fs.existsSync(path),
    stat: (path) =>
      stat(path).then((found) => ({
        ...found,
        isFile: found.isFile(),
        isDirectory: found.isDirectory(),
        isSymbolicLink: false,
      })),
  }
  const { exitCode, stderr } = await createGit({ fs: disk, cwd: dirname(dir) }).exec(
    `git clone --bare ${url} ${dir}`,
  )
  if (exitCode !== 0) throw new Error(stderr)
}
