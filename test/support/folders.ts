import { createHash } from 'node:crypto'
import { lstatSync, readdirSync, readFileSync, readlinkSync } from 'node:fs'

/** The mode and content of each entry below a folder, but `.git`, by its path in Latin-1. */
export function contentOf(dir) {
  const content = {}
  const bytesOf = (path) => Buffer.concat([Buffer.from(`${dir}/`), Buffer.from(path, 'latin1')])
  for (const folders = ['']; folders.length > 0;) {
    const folder = folders.pop()
    for (const name of readdirSync(bytesOf(folder), 'latin1')) {
      const path = folder + name
      if (path === '.git') continue
      const stats = lstatSync(bytesOf(path))
      content[path] = stats.mode.toString(8)
      if (stats.isDirectory()) folders.push(`${path}/`)
      else if (stats.isSymbolicLink()) content[path] += ` ${readlinkSync(bytesOf(path), 'latin1')}`
      else
        content[path] += ` ${createHash('sha1')
          .update(readFileSync(bytesOf(path)))
          .digest('hex')}`
    }
  }
  return content
}
