/// <reference types="node" preserve="true" />
export { archive, type ArchiveOptions } from '../lib/content/archive/archive.js'
export { type Change, changes, type ChangesOptions } from '../lib/content/changes.js'
export { commit, type CreateCommitOptions } from '../lib/content/commit/commit.js'
export type { FileChange } from '../lib/content/commit/files.js'
export {
  type FileEntry,
  listFiles,
  type ListFilesOptions,
  readFile,
  type ReadFileOptions,
  streamFile,
} from '../lib/content/files.js'
export {
  type Commit,
  formatCommit,
  formatTag,
  parseCommit,
  parseTag,
  type Tag,
} from '../lib/content/formats/commit-and-tag.js'
export type { Person } from '../lib/content/formats/headers.js'
export {
  type FileMode,
  formatTree,
  parseTree,
  type TreeEntry,
} from '../lib/content/formats/tree.js'
export { log, type LogEntry, type LogOptions, type LogRange } from '../lib/content/log/log.js'
export type { ContentOptions } from '../lib/content/reader.js'
export { resolve } from '../lib/content/resolve.js'
