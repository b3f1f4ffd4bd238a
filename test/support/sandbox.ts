// Importing this isolates the test from the user's settings, and returns it scratch folders.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import test from 'tape'

export const projectRoot = join(import.meta.dirname, '../../..')

const root = realpathSync(mkdtempSync(join(tmpdir(), 'git-duplex-test-')))
process.on('exit', () => rmSync(root, { recursive: true, force: true, maxRetries: 3 }))

/** A new empty folder, removed when the process exits. */
export const scratch = () => mkdtempSync(join(root, 'd'))

/** The environment as the user had it, for the tests that run npm. */
export const userEnvironment = { ...process.env }

for (const name of Object.keys(process.env)) {
  if (/^(GIT_(?!DUPLEX_)|SSH_|AWS_|XDG_|NODE_EXTRA_CA)|_proxy$/i.test(name))
    delete process.env[name]
}
Object.assign(process.env, {
  HOME: scratch(),
  // Shared by every HOME, so that the command compiles itself only once.
  XDG_CACHE_HOME: scratch(),
  LC_ALL: 'C',
  AWS_EC2_METADATA_DISABLED: 'true',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_TERMINAL_PROMPT: '0',
  GIT_AUTHOR_NAME: 'Test',
  GIT_AUTHOR_EMAIL: 'test@example.com',
  GIT_COMMITTER_NAME: 'Test',
  GIT_COMMITTER_EMAIL: 'test@example.com',
  // Ids must not depend on the clock, or a seeded test would not replay.
  GIT_AUTHOR_DATE: '1700000000 +0000',
  GIT_COMMITTER_DATE: '1700000000 +0000',
})

/** Whether a suite can run. If not it skips visibly, or under CI=true fails. */
export function requires(what, isPresent) {
  if (isPresent) return true
  test(`needs ${what}`, (t) => {
    if (process.env.CI === 'true') t.fail(`${what} is missing`)
    else t.skip(`${what} is missing`)
    t.end()
  })
  return false
}
