import { openRemote } from '../../../index.js'
import { git } from '../../support/git.js'

/** A remote that is closed when the test ends. `requests` gets the command of each request. */
export async function openCounted(t, url, options = {}) {
  const requests = []
  const trace = (line) => {
    const command = /git> command=(\S+)/.exec(line)?.[1]
    if (command) requests.push(command)
  }
  const repo = await openRemote(url, { maxAge: Infinity, trace, ...options })
  t.teardown(() => repo.close())
  return { repo, requests }
}

/** Turns on what hosts turn on for partial clones. */
export function allowFilters(dir) {
  git(dir, 'config', 'uploadpack.allowFilter', 'true')
  git(dir, 'config', 'uploadpack.allowAnySHA1InWant', 'true')
  return dir
}

export const hashesOf = async (stream) =>
  (await stream.toArray()).map(({ hash }) => hash).join('\n')
