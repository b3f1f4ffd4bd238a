// See git-credential(1), "INPUT/OUTPUT FORMAT".
import { isAbsolute } from 'node:path'
import { GitError } from '../../errors.js'
import { shellCommand } from '../../util/child-process.js'
import { percentDecode } from '../../util/text.js'
import type { CredentialCandidate, CredentialSources } from './options.js'
import { type PromptContext, promptOnTerminal, readProgramOutput } from './prompt.js'

/** The attributes of git's credential protocol. */
type Fields = Partial<Record<string, string>>

const OUTPUT_LINE =
  /^(username|password|password_expiry_utc|oauth_refresh_token|authtype|credential|ephemeral|quit)=(.*)$/s

/** Git's `credential fill`, `approve` and `reject`, for one URL. */
export class CredentialHelpers {
  readonly #urlFields: Fields

  constructor(
    url: URL,
    private readonly sources: CredentialSources,
    private readonly context: PromptContext,
  ) {
    const protocol = url.protocol.slice(0, -1)
    const isCertificate = protocol === 'cert'
    const path = percentDecode(isCertificate ? url.pathname.slice(1) : trimSlashes(url.pathname))
    this.#urlFields = {
      protocol,
      host: url.host,
      path: path && (sources.useHttpPath === true || !/^https?$/.test(protocol)) ? path : undefined,
      username: isCertificate ? '' : percentDecode(url.username) || sources.username,
    }
  }

  /** Runs each helper until the credentials are complete, and then prompts the user. */
  async fill(challenges: readonly string[] = []): Promise<CredentialCandidate | undefined> {
    const fields = { ...this.#urlFields }
    for (const helper of this.sources.helpers ?? []) {
      applyOutput(fields, await this.#run(helper, 'get', fields, challenges))
      const candidate = this.toCandidate(fields)
      if (candidate) return candidate
      if (/^(1|true)$/i.test(fields.quit ?? '')) return undefined
    }
    fields.username ??= await this.#prompt('Username', fields)
    if (fields.username !== undefined) fields.password ??= await this.#prompt('Password', fields)
    return this.toCandidate(fields)
  }

  /**
   * Returns a candidate if the fields are complete. Its `report` runs `store` or `erase` on every
   * helper.
   */
  toCandidate(known: Fields): CredentialCandidate | undefined {
    const fields: Fields = { ...this.#urlFields, ...known, quit: undefined }
    const { username, password, authtype: scheme, credential: token } = fields
    const report = async (worked: boolean): Promise<void> => {
      for (const helper of this.sources.helpers ?? [])
        await this.#run(helper, worked ? 'store' : 'erase', fields)
    }
    if (scheme && token) return { credentials: { scheme, token }, report }
    if (username === undefined || password === undefined) return undefined
    return { credentials: { username, password }, report }
  }

  async #run(
    helper: string,
    action: 'get' | 'store' | 'erase',
    fields: Fields,
    challenges: readonly string[] = [],
  ): Promise<string> {
    const pairs = [
      ['capability[]', action === 'get' || fields.credential ? 'authtype' : undefined],
      ...Object.entries(fields),
      ...challenges.map((challenge) => ['wwwauth[]', challenge]),
    ]
    const input = pairs.map(([key = '', value]) => formatField(key, value)).join('')
    const named = isAbsolute(helper) ? helper : `git credential-${helper}`
    const argv = shellCommand(`${helper.startsWith('!') ? helper.slice(1) : named} ${action}`, [])
    const options = { env: this.sources.env, wantsOutput: action === 'get' }
    // As in git, a helper's exit status is ignored.
    return (await readProgramOutput(argv, input, this.context, options)).output
  }

  async #prompt(what: 'Username' | 'Password', fields: Fields): Promise<string | undefined> {
    const { askpass, prompt, env } = this.sources
    const question = `${what} for '${describe(fields)}': `
    const result = askpass
      ? await readProgramOutput([askpass, question], '', this.context, { env })
      : undefined
    if (result?.ok) return result.output.split(/[\r\n]/)[0]
    return prompt ? promptOnTerminal(question, what === 'Password', this.context.signal) : undefined
  }
}

/** Copies a helper's output into `fields`, and drops a password or token that has expired. */
function applyOutput(fields: Fields, output: string): void {
  for (const line of output.split(/\r?\n/)) {
    if (line === '') break
    const match = OUTPUT_LINE.exec(line)
    if (match) fields[match[1]] = match[2]
  }
  // As in git, an expiry of zero is no expiry.
  if ((Number(fields.password_expiry_utc) || Infinity) * 1000 < Date.now())
    for (const key of ['password', 'credential', 'password_expiry_utc']) fields[key] = undefined
}

const trimSlashes = (path: string): string => path.split('/').filter(Boolean).join('/')

/** Refuses line breaks, with which a URL could add a `host` line of its own. */
function formatField(key: string, value: string | undefined): string {
  if (value === undefined) return ''
  if (!/[\0\r\n]/.test(value)) return `${key}=${value}\n`
  throw new GitError('INVALID_URL', `the ${key} for a credential helper cannot hold a line break`)
}

/** The URL for a prompt. It is escaped, so that it cannot put a false prompt on the terminal. */
function describe({ protocol = '', host = '', path, username }: Fields): string {
  const escape = (text: string): string => encodeURIComponent(Buffer.from(text).toString())
  const user = username ? `${escape(username)}@` : ''
  return `${protocol}://${user}${host}${path ? `/${path.split('/').map(escape).join('/')}` : ''}`
}
