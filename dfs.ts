/// <reference types="node" preserve="true" />
export { compact } from './lib/compact/compact.js'
export type { CompactResult } from './lib/store/maintenance.js'
export { initDfsRepository, openDfsRepository } from './lib/dfs/open.js'
export type { BlobStore } from './lib/dfs/blob-store.js'
export { memoryStore } from './lib/dfs/memory-store.js'
export { s3Store } from './lib/dfs/s3/store.js'
