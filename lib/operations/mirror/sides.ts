import { GitError } from '../../errors.js'
import { pointerWarning } from '../lfs/options.js'
import type { RemoteOptions } from '../run-client.js'
import type { MirrorOptions } from './options.js'

export type SideName = 'source' | 'destination'

/** One of a mirror's two remotes. */
export interface Side {
  url: string | URL
  options: RemoteOptions
}

/** Gives each side the shared options, overridden by its own. */
export function sidesOf(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions,
): Record<SideName, Side> {
  const { auth, from, to } = options
  // Credentials in an object are sent with the first request, so they could reach the wrong remote.
  // A function is called only when a server requires them.
  const shared = { ...options, auth: typeof auth === 'object' ? () => auth : auth }
  return {
    source: { url: fromUrl, options: { ...shared, ...from, accepted: new Map() } },
    destination: {
      url: toUrl,
      options: { ...shared, ...to, accepted: new Map(), onLfsPointer: pointerWarning(options) },
    },
  }
}

/** Puts the side's name before an error's message, unless the caller caused the error. */
export function sideError(side: SideName, error: unknown): unknown {
  if (!(error instanceof GitError)) return error
  if (/^the (?:source|destination) failed: /.test(error.message)) return error
  if (error.code === 'ABORTED' || error.code === 'INVALID_ARGUMENT') return error
  return new GitError(error.code, `the ${side} failed: ${error.message}`, {
    cause: error.cause ?? error,
  })
}

/** Runs work that can fail only because of one side, and names that side in its error. */
export async function atSide<T>(side: SideName, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work()
  } catch (error) {
    throw sideError(side, error)
  }
}
