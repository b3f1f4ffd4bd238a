// Requests links to objects. See git-lfs's docs/api/batch.md.
import { GitError } from '../../errors.js'
import type { LfsObject } from '../../store/lfs-store.js'
import { type Fields, fieldsOf, type Operation, readJson } from '../objects/messages.js'
import { type Action, parseAction } from './action.js'
import type { LfsHttpClient } from './http-client.js'

/** An object's `error.code` that means that the server lacks it. */
const MISSING_CODES: unknown[] = [404, 410]

export interface Links {
  transfer: Action
  verify?: Action
}

/** Returns each object's links: none if a download is missing, or an upload is not needed. */
export async function requestLinks(
  client: LfsHttpClient,
  api: Action,
  {
    operation,
    objects,
    signal,
  }: { operation: Operation; objects: readonly LfsObject[]; signal?: AbortSignal },
): Promise<(Links | undefined)[]> {
  const url = new URL(api.url)
  url.pathname = `${url.pathname.replace(/\/$/, '')}/objects/batch`
  const request = { operation, transfers: ['basic'], objects, hash_algo: 'sha256' }
  const body = client.post({ ...api, url }, request, {
    what: `a batch of LFS ${operation}s`,
    signal,
  })
  const response = await readJson(body, client.limits, `the LFS batch response from ${url.origin}`)
  const { transfer, hash_algo: algorithm } = response
  if ((transfer && transfer !== 'basic') || (algorithm && algorithm !== 'sha256'))
    throw new GitError(
      'UNSUPPORTED',
      `${url.origin} needs an LFS transfer or hash other than basic and SHA-256`,
    )
  const answers = Array.isArray(response.objects) ? response.objects.map(fieldsOf) : []

  function actionOf(value: unknown, answer: Fields): Action {
    const action = parseAction(value, url, answer.authenticated === true)
    // The token of `git-lfs-authenticate` is also needed for the links to the same server.
    const needsToken = !action.isAuthenticated && action.url.origin === url.origin
    if (!needsToken) return action
    return {
      ...action,
      headers: { ...api.headers, ...action.headers },
      isAuthenticated: api.isAuthenticated,
    }
  }

  return objects.map(({ oid, size }) => {
    const matches = answers.filter((answer) => answer.oid === oid)
    const answer = matches.find((each) => each.size === size) ?? matches.at(0)
    if (!answer)
      throw new GitError('PROTOCOL_ERROR', `${url.origin} did not answer for the LFS object ${oid}`)
    const { code, message } = fieldsOf(answer.error)
    if (operation === 'download' && MISSING_CODES.includes(code)) return undefined
    if (answer.error)
      throw new GitError(
        'REMOTE_ERROR',
        `${url.origin} refused the LFS object ${oid}${client.quote(message)}`,
      )
    const { [operation]: link, verify } = fieldsOf(answer.actions)
    if (!link) return undefined
    return {
      transfer: actionOf(link, answer),
      verify: verify ? actionOf(verify, answer) : undefined,
    }
  })
}
