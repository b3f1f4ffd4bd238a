import { GitError } from '../errors.js'
import { decodeText, encodeText, percentDecode, toLatin1 } from '../util/text.js'
import type { RemoteUrl } from './url.js'

/** Text shorter than this also occurs inside ordinary words, which hiding it would garble. */
const SHORTEST_DISTINCT = 6

/** The credentials that were sent to a server, so that they can be hidden if it repeats them. */
export class Secrets {
  /** Every form of every secret, as bytes in latin1, longest first. */
  #forms: string[] = []

  get isEmpty(): boolean {
    return this.#forms.length === 0
  }

  add(text: string | undefined): void {
    const added = text ? formsOf(text).filter((form) => !this.#forms.includes(form)) : []
    if (added.length > 0) this.#forms = [...this.#forms, ...added].sort(byLongest)
  }

  delete(text: string): void {
    const forms = formsOf(text)
    this.#forms = this.#forms.filter((form) => !forms.includes(form))
  }

  /**
   * Adds text that may contain a secret, such as a list of cookies or a query, and its longer
   * parts.
   */
  addParts(text: string): void {
    const parts = [text, ...text.split(/[\s;&=]+/), ...text.split(/[\s;&=/:,"]+/)]
    for (const part of parts) {
      if (part.length < SHORTEST_DISTINCT) continue
      this.add(part)
      this.add(percentDecode(part))
    }
  }

  /** Adds the value of an `Authorization` header and, for Basic, the password that it encodes. */
  addAuthorization(value: string): void {
    const credentials = value.trim().replace(/^\S+\s+/, '')
    this.add(credentials)
    if (!/^\s*basic\s/i.test(value)) return
    const [username, ...rest] = decodeText(Buffer.from(credentials, 'base64')).split(':')
    this.#addLogin(username, rest.join(':'))
  }

  /** Adds the password and the tokens in a URL. As in `redact`, the user name for ssh is no secret. */
  addUrl({ href, scheme, user = '' }: RemoteUrl): void {
    const password = /^[^/]*:\/\/[^/:]*:([^/]*)@/.exec(href)?.[1] ?? ''
    this.add(password)
    this.#addLogin(scheme.includes('ssh') ? '' : user, percentDecode(password))
    for (const value of new URLSearchParams(/\?.*/s.exec(href)?.[0]).values()) this.addParts(value)
  }

  #addLogin(username: string, password: string): void {
    // Some hosts take a token as the user name, with no password or a fixed one.
    if (!password || password === 'x-oauth-basic' || /^[\w-]{32,}$/.test(username))
      this.add(username)
    else this.delete(username)
    this.add(password)
  }

  /** If the message has a secret, returns a new error. It has no `cause`, which would have it too. */
  hideInError(error: GitError): GitError {
    const message = this.hide(error.message)
    return message === error.message ? error : new GitError(error.code, message)
  }

  hide(text: string): string {
    return this.isEmpty ? text : decodeText(this.hideBytes(encodeText(text)))
  }

  hideBytes(bytes: Buffer): Buffer {
    return Buffer.from(this.#forms.reduce(hideForm, bytes.toString('latin1')), 'latin1')
  }

  /** Whether the bytes that follow these could complete a secret. */
  endsMidSecret(bytes: Buffer): boolean {
    return this.#forms.some((form) => {
      const tail = bytes.toString('latin1', Math.max(0, bytes.length - form.length + 1))
      for (let at = tail.indexOf(form[0]); at >= 0; at = tail.indexOf(form[0], at + 1))
        if (form.startsWith(tail.slice(at))) return true
      return false
    })
  }
}

const byLongest = (a: string, b: string): number => b.length - a.length

/**
 * Returns a secret as it was sent, and as a server may write it in a URL, in JSON or in the wrong
 * charset.
 */
function formsOf(text: string): string[] {
  const formEncoded = new URLSearchParams({ '': text }).toString().slice('='.length)
  const forms = [
    text,
    text.replace(/={1,2}$/, ''),
    formEncoded,
    encodeURIComponent(encodeText(text).toString()),
    JSON.stringify(text).slice(1, -1),
    toLatin1(text),
  ]
  return [...new Set(forms.filter(Boolean).map(toLatin1))]
}

/** A short secret is hidden only where it is a word of its own. */
function hideForm(text: string, form: string): string {
  return text.replaceAll(form, (_, at: number) => {
    const neighbours = text.charAt(at - 1) + text.charAt(at + form.length)
    return form.length < SHORTEST_DISTINCT && /[a-z0-9]/i.test(neighbours) ? form : '***'
  })
}
