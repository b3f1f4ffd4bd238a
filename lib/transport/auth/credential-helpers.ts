import { isAbsolute } from 'node:path'
import { GitError } from '../../errors.js'
import { shellCommand } from '../../util/child-process.js'
import { percentDecode } from '../url.js'
import type { CredentialCandidate, CredentialSources } from './options.js'
import { type PromptContext, promptOnTerminal, readProgramOutput } from './prompt.js'

/** The attributes of git's credential protocol. */
type Fields = Partial<Record<string, string>>

const answers =
  /^(username|password|password_expiry_utc|oauth_refresh_token|authtype|credential|ephemeral|quit)=(.*)$/s

/** Git's `credential fill`, `approve` and `reject`, for one URL. */
export class CredentialHelpers {
  readonly #subject: Fields

  constructor(
    url: URL,
    private readonly sources: CredentialSources,
    private readonly context: PromptContext,
  ) {
    const protocol = url.protocol.slice(0, -1)
    const isCertificate = protocol === 'cert'
    const path = percentDecode(isCertificate ? url.pathname.slice(1) : trimSlashes(url.pathname))
    this.#subject = {
      protocol,
      host: url.host,
      path: path && (sources.useHttpPath === true || !/^https?$/.test(protocol)) ? path : undefined,
      username: isCertificate ? '' : percentDecode(url.username) || sources.username,
    }
  }

  /** Asks each helper until one knows, and then the user. */
  async fill(challenges: readonly string[] = []): Promise<CredentialCandidate | undefined> {
    const fields = { ...this.#subject }
    for (const helper of this.sources.helpers ?? []) {
      const lines = (await this.#run(helper, 'get', fields, challenges)).split(/\r?\n/)
      const end = lines.indexOf('')
      for (const line of end < 0 ? lines : lines.slice(0, end)) {
        const answer = answers.exec(line)
        if (answer) fields[answer[1]] = answer[2]
      }
      // As in git, zero is never.
      if ((Number(fields.password_expiry_utc) || Infinity) * 1000 < Date.now())
        fields.password = fields.credential = fields.password_expiry_utc = undefined
      const offer = this.toCandidate(fields)
      if (offer) return offer
      if (/^(1|true)$/i.test(fields.quit ?? '')) return undefined
    }
    fields.username ??= await this.#ask('Username', fields)
    if (fields.username !== undefined) fields.password ??= await this.#ask('Password', fields)
    return this.toCandidate(fields)
  }

  /** Complete credentials, which every helper is to store if they work and to erase if not. */
  toCandidate(known: Fields): CredentialCandidate | undefined {
    const fields: Fields = { ...this.#subject, ...known, quit: undefined }
    const { username, password, authtype: scheme, credential: token } = fields
    const settle = async (worked: boolean): Promise<void> => {
      for (const helper of this.sources.helpers ?? [])
        await this.#run(helper, worked ? 'store' : 'erase', fields)
    }
    if (scheme && token) return { credentials: { scheme, token }, report: settle }
    if (username === undefined || password === undefined) return undefined
    return { credentials: { username, password }, report: settle }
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
    // As in git, a helper that fails has merely not helped.
    return (await readProgramOutput(argv, input, this.context, options)).output
  }

  async #ask(what: 'Username' | 'Password', fields: Fields): Promise<string | undefined> {
    const { askpass, prompt, env } = this.sources
    const question = `${what} for '${describe(fields)}': `
    const asked = askpass
      ? await readProgramOutput([askpass, question], '', this.context, { env })
      : undefined
    if (asked?.ok) return asked.output.split(/[\r\n]/)[0]
    return prompt ? promptOnTerminal(question, what === 'Password', this.context.signal) : undefined
  }
}

const trimSlashes = (path: string): string => path.split('/').filter(Boolean).join('/')

/** A line break would let a URL name another host to the helper. */
function formatField(key: string, value: string | undefined): string {
  if (value === undefined) return ''
  if (!/[\0\r\n]/.test(value)) return `${key}=${value}\n`
  throw new GitError('INVALID_URL', `the ${key} for a credential helper cannot hold a line break`)
}

/** Escaped, so that a URL cannot draw a question of its own on the terminal. */
function describe({ protocol = '', host = '', path, username }: Fields): string {
  const escape = (text: string): string => encodeURIComponent(Buffer.from(text).toString())
  const user = username ? `${escape(username)}@` : ''
  return `${protocol}://${user}${host}${path ? `/${path.split('/').map(escape).join('/')}` : ''}`
}
