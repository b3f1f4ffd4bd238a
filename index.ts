export { GitError, type GitErrorCode } from './lib/errors.js'
export type { Limits } from './lib/limits.js'
