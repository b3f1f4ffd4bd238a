// The one fault of git's that we do not copy. While a fetch moves the shallow boundary, git 2.39 goes
// on taking the old boundary's commits for parentless, and so refuses a fast-forward that leads through
// one. It takes the same fast-forward over HTTP in version 0, and in any version on a second fetch.
import { fileTextOf } from '../support/side-by-side.js'
import { runGit } from './shell.js'

export const movesBoundary = (flag) => /^--(depth|deepen|unshallow)/.test(flag)

/**
 * Moves the branches that a fetch refused as non-fast-forwards though git's own merge-base shows
 * that they are. Returns whether there were some, and no other refusals.
 */
export async function undoFalseRefusals(dir, output) {
  const refusals = output.filter((line) => line.startsWith(' ! '))
  const fetched = fileTextOf(dir, 'FETCH_HEAD').split('\n')
  let undone = 0
  for (const line of refusals) {
    const branch = /(\S+) +-> \1 +\(non-fast-forward\)$/.exec(line)?.[1]
    if (!branch) continue
    const [id] = fetched.find((entry) => entry.includes(`\tbranch '${branch}' of `)).split('\t')
    const ref = `refs/heads/${branch}`
    if ((await runGit('-C', dir, 'merge-base', '--is-ancestor', ref, id)).status !== 0) continue
    await runGit('-C', dir, 'update-ref', ref, id)
    undone++
  }
  return undone > 0 && undone === refusals.length
}
