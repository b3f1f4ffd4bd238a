/// <reference types="node" preserve="true" />
export { compact, type CompactResult } from './lib/repo/compact.js'
export { initDfsRepository, openDfsRepository } from './lib/repo/dfs.js'
export type { BlobStore } from './lib/store/dfs/blob-store.js'
export { memoryStore } from './lib/store/dfs/memory.js'
export { s3Store } from './lib/store/dfs/s3.js'
