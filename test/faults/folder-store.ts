// A blob store that outlives its process, for one process at a time.
import fs from 'node:fs'
import { join } from 'node:path'

export const pathOfBlob = (dir, key) => join(dir, encodeURIComponent(key))

export function folderStore(dir) {
  const read = (key) =>
    fs.existsSync(pathOfBlob(dir, key)) ? fs.readFileSync(pathOfBlob(dir, key)) : null

  function write(key, data) {
    const temporary = join(dir, 'tmp_blob')
    try {
      fs.writeFileSync(temporary, data)
      fs.renameSync(temporary, pathOfBlob(dir, key))
    } catch (error) {
      fs.rmSync(temporary, { force: true })
      throw error
    }
  }

  // A blob's content serves as its version.
  return {
    location: `${dir}/`,
    async get(key, { offset, length } = { offset: 0, length: Infinity }) {
      const data = read(key)
      return data && { data: data.subarray(offset, offset + length), version: data.toString('hex') }
    },
    async put(key, content) {
      const pieces = []
      for await (const piece of content) pieces.push(Buffer.from(piece))
      write(key, Buffer.concat(pieces))
    },
    async swap(key, data, version) {
      if ((read(key)?.toString('hex') ?? null) !== version) return null
      write(key, data)
      return data.toString('hex')
    },
    list: (prefix) =>
      fs
        .readdirSync(dir)
        .map(decodeURIComponent)
        .filter((key) => key.startsWith(prefix))
        .map((key) => ({ key, time: fs.statSync(pathOfBlob(dir, key)).mtimeMs })),
    delete: async (key) => fs.rmSync(pathOfBlob(dir, key), { force: true }),
  }
}
