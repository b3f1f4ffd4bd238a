// Opens the store that a remote's endpoint names: a server, a path or a bucket.
import { GitError } from '../../errors.js'
import { limitsOf } from '../../limits.js'
import { commonDirOf, loadConfig } from '../../store/config/load.js'
import { findGitDir } from '../../store/disk/find-git-dir.js'
import type { LfsStore } from '../../store/lfs-store.js'
import type { ConnectOptions } from '../../transport/options.js'
import { displayUrl, localPath, parseUrl, type RemoteUrl } from '../../transport/url.js'
import { diskLfsStore } from '../objects/disk-store.js'
import type { Operation } from '../objects/messages.js'
import { type Action, actionAt } from './action.js'
import { apiUrlOf, type LfsEndpoint, webUrlOf } from './discover.js'
import { LfsHttpClient } from './http-client.js'
import { HttpLfsStore } from './http-store.js'
import type { LfsEndpointOptions } from './options.js'

type Options = ConnectOptions & LfsEndpointOptions

/** `options` are those for the git remote at `remoteUrl`. The caller closes the store. */
export async function openEndpoint(
  endpoint: LfsEndpoint,
  { remoteUrl, operation }: { remoteUrl: string; operation: Operation },
  options: Options,
): Promise<LfsStore> {
  const url = parseUrl(endpoint.url)
  const optionsFor = async (href: string): Promise<ConnectOptions> =>
    href === remoteUrl ? options : { ...options, ...(await options.optionsForUrl?.(href)) }
  const apiUrl = apiUrlOf(endpoint)
  if (!apiUrl) return openRepositoryStore(url, await optionsFor(endpoint.url))

  async function authenticate(api: URL, signal?: AbortSignal): Promise<Action> {
    if (url.scheme !== 'ssh') return actionAt(api)
    const { authenticateOverSsh } = await import('./ssh-authenticate.js')
    return authenticateOverSsh(url, operation, api, { ...(await optionsFor(endpoint.url)), signal })
  }

  // The options hold the remote's credentials. Another origin gets only those stored under its name.
  async function connect(api: URL): Promise<LfsHttpClient> {
    const own = webUrlOf(remoteUrl, endpoint.gitProtocol)
    if (api.origin === own?.origin)
      return new LfsHttpClient(
        own,
        await optionsFor(/^https?:/i.test(remoteUrl) ? remoteUrl : own.href),
      )
    // For a URL of the user's own, the command reads `http.*` as it does for any remote.
    const isForeign = endpoint.namedBy !== 'user' || !options.optionsForUrl
    return new LfsHttpClient(api, { ...(await optionsFor(api.href)), isForeign })
  }

  return new HttpLfsStore({
    location: displayUrl(url.scheme === 'ssh' ? endpoint.url : apiUrl.href),
    operation,
    limits: limitsOf(options),
    authenticate: (signal) => authenticate(apiUrl, signal),
    connect,
  })
}

async function openRepositoryStore(url: RemoteUrl, options: ConnectOptions): Promise<LfsStore> {
  if (url.scheme === 's3') {
    const { openS3Url } = await import('../../dfs/s3/url.js')
    const { RepositoryBlobs } = await import('../../dfs/repository-blobs.js')
    const { blobLfsStore } = await import('../../dfs/lfs-store.js')
    const { store, path } = await openS3Url(url.href)
    return blobLfsStore(new RepositoryBlobs(store, path, options.signal))
  }
  const gitDir = url.scheme === 'file' && findGitDir(localPath(url))
  if (gitDir)
    return diskLfsStore(
      commonDirOf(gitDir),
      loadConfig({ gitDir, limits: options.limits, inheritsConfig: false }),
    )
  const advice = "name an LFS server in lfs.url, or the option 'lfsUrl'"
  throw new GitError('UNSUPPORTED', `'${displayUrl(url.href)}' cannot hold LFS objects; ${advice}`)
}
