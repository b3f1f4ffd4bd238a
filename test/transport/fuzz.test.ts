// For any input, these parsers return a result or throw a GitError.
import { Readable } from 'node:stream'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../index.js'
import { defaultLimits as limits } from '../../lib/limits.js'
import { parseNetrc } from '../../lib/transport/auth/netrc.js'
import { readBundleHeader } from '../../lib/transport/bundle/header.js'
import { formatCookieFile, parseCookieFile } from '../../lib/transport/http/cookie-file.js'
import { proxyFor } from '../../lib/transport/http/proxy.js'
import { LineReader } from '../../lib/transport/line-reader.js'
import { displayUrl, parseUrl, parseWebUrl } from '../../lib/transport/url.js'

const id = 'a'.repeat(40)
const parsers = {
  'a URL': [
    (text) => [displayUrl(text), parseUrl(text), parseWebUrl(text)],
    'https://me:p%40ss@[::1]:8080/a%20b.git?x=1',
    '[me@host:22]:~user/path',
  ],
  'a proxy': [
    (text) => proxyFor(new URL('http://10.0.0.1'), { proxy: text, noProxy: text }),
    'socks5://me:pass@host:1080',
    '10.0.0.0/8,[::1]',
  ],
  "a bundle's header": [
    (text) => {
      const lines = new LineReader(Readable.from([Buffer.from(text)]), { limits }, 'it')
      return readBundleHeader(lines, 'it', limits)
    },
    `# v3 git bundle\n@object-format=sha1\n@filter=blob:none\n-${id} old\n${id} refs/heads/main\n\nPACK`,
  ],
  'a .netrc': [
    (text) => parseNetrc(text),
    'machine a login "b \\" c" password d\nmacdef x\ny\n\ndefault login e # f',
  ],
  'a cookie file': [
    (text) => parseCookieFile(formatCookieFile(parseCookieFile(text, 'it')), 'it'),
    '#HttpOnly_.a.test\tTRUE\t/\tFALSE\t4102444800\tk\tv\nSet-Cookie: a=b; Domain=a.test; Path=/; Max-Age=9',
  ],
}

const piece = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 3 }),
  fc.constantFrom(...'\0\t\n\r "\\#%/:@[]-=;', '\udc80', '9'.repeat(30)),
)
const edits = fc.array(fc.tuple(fc.nat(200), fc.nat(6), piece), { maxLength: 4 })

for (const [name, [parse, ...samples]] of Object.entries(parsers)) {
  test(`${name} that is damaged gives a result or a GitError`, async (t) => {
    let results = 0
    const property = fc.asyncProperty(fc.constantFrom(...samples), edits, async (text, changes) => {
      for (const [place, length, inserted] of changes) {
        const at = place % (text.length + 1)
        text = text.slice(0, at) + inserted + text.slice(at + length)
      }
      try {
        await parse(text)
        results++
      } catch (error) {
        if (!(error instanceof GitError)) throw error
      }
    })
    await fc.assert(property, { seed: 5, numRuns: 1500 })
    t.ok(results > 100, `${results} inputs were accepted`)
  })
}
