import type { BlobStore, StoredBlob } from './blob-store.js'

/**
 * Returns a store in this process's memory, for tests and for temporary repositories.
 *
 * @example
 * const repo = await initDfsRepository(memoryStore(), 'notes.git')
 */
export function memoryStore(): BlobStore {
  const blobs = new Map<string, StoredBlob & { time: number }>()
  let writes = 0

  function store(key: string, pieces: Buffer[]): string {
    writes++
    const version = String(writes)
    blobs.set(key, { data: Buffer.concat(pieces), version, time: Date.now() })
    return version
  }

  return {
    location: 'memory:',

    get(key, { offset, length } = { offset: 0, length: Infinity }) {
      const blob = blobs.get(key)
      if (!blob) return Promise.resolve(null)
      const data = Buffer.from(blob.data.subarray(offset, offset + length))
      return Promise.resolve({ data, version: blob.version })
    },

    async put(key, content) {
      const pieces = []
      for await (const piece of content) pieces.push(piece)
      store(key, pieces)
    },

    swap: (key, data, version) =>
      Promise.resolve((blobs.get(key)?.version ?? null) === version ? store(key, [data]) : null),

    list: (prefix) =>
      [...blobs].flatMap(([key, { time }]) => (key.startsWith(prefix) ? { key, time } : [])),

    delete: (key) => Promise.resolve(void blobs.delete(key)),
  }
}
