/**
 * `worker.ts` and all that it imports, as one CommonJS script. scripts/bundle-command.js writes the
 * module. A thread is started from this text and never from a path, because a bundler moves our
 * code away from its files, and next to other people's.
 */
export declare const workerSource: string
