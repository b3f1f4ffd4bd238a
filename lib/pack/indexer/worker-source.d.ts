/**
 * `worker.ts` and all that it imports, as one CommonJS script. scripts/bundle-command.js writes the
 * module. Threads start from this text and never from a path, because in a bundled application the
 * path may be missing, or name an unrelated file.
 */
export declare const workerSource: string
