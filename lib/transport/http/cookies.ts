import { chmodSync } from 'node:fs'
import { CookieJar } from 'tough-cookie'
import { checkLimit, type Limits } from '../../limits.js'
import { readTextFile, realPath, statOf } from '../../store/files.js'
import { lockFile } from '../../store/pending-file.js'
import { encodeText } from '../../util/text.js'
import { bareHost } from '../url.js'
import { formatCookieFile, parseCookieFile } from './cookie-file.js'
import type { HttpOptions } from './options.js'

const OWNER_ONLY_MODE = 0o600

export interface Cookies {
  /** The value of a `Cookie` header, or ''. */
  headerFor(url: URL): Promise<string>
  /** Takes a response's `Set-Cookie` headers. */
  store(url: URL, headers: readonly string[]): Promise<void>
}

/** One origin's cookies: those of the file, and those that the server sets. */
export async function openCookies(
  origin: URL,
  { cookieFile = '', saveCookies }: HttpOptions,
  limits: Limits,
): Promise<Cookies> {
  async function load(): Promise<CookieJar> {
    const jar = new CookieJar()
    const text = cookieFile && (await readTextFile(cookieFile))
    for (const cookie of parseCookieFile(text, cookieFile)) {
      cookie.hostOnly ??= !cookie.domain
      cookie.domain ??= bareHost(origin)
      cookie.path ??= '/'
      await jar.store.putCookie(cookie)
    }
    return jar
  }

  /** Reads the file again under its lock, since others may have added to it. */
  async function save(url: URL, headers: readonly string[]): Promise<void> {
    const path = realPath(cookieFile)
    // Renaming over a device, such as /dev/null, would replace it.
    if (statOf(path)?.isFile() === false) return
    const lock = await lockFile(path)
    try {
      chmodSync(encodeText(lock.path), OWNER_ONLY_MODE)
      const stored = await load()
      await setAll(stored, url, headers)
      await lock.write(formatCookieFile(await stored.store.getAllCookies()))
      lock.commit()
    } finally {
      lock.discard()
    }
  }

  const jar = await load()
  const inFile = (await jar.store.getAllCookies()).length
  let previous = ''
  return {
    headerFor: (url) => jar.getCookieString(url.href),
    async store(url, headers) {
      await setAll(jar, url, headers)
      const added = (await jar.store.getAllCookies()).length - inFile
      checkLimit(limits, 'options', added, 'cookies from one server')
      const hasChanged = previous !== headers.join('\n')
      previous = headers.join('\n')
      if (saveCookies && cookieFile && hasChanged) await save(url, headers)
    },
  }
}

async function setAll(jar: CookieJar, url: URL, headers: readonly string[]): Promise<void> {
  for (const header of headers) await jar.setCookie(header, url.href, { ignoreError: true })
}
