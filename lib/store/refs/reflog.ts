import { hostname } from 'node:os'
import { currentAccount } from '../../util/account.js'
import type { Config, Identity } from '../repository.js'

/** Who changed a ref, and when. */
export interface Signature extends Identity {
  seconds: number
  /**
   * The UTC offset as hhmm: -130 is 90 minutes west. Git stores this form in reftables too,
   * although their specification uses minutes.
   */
  zone: number
}

/**
 * How one transaction is logged. A ref that already has a log is logged regardless of `createsLog`.
 */
export interface ReflogRules {
  createsLog(name: string): boolean
  signature(): Signature
}

export function reflogRules(config: Config, isBare: boolean, identity?: Identity): ReflogRules {
  const key = 'core.logAllRefUpdates'
  const logsAll = config.get(key)?.toLowerCase() === 'always'
  const logsBranches = logsAll || (config.getBoolean(key) ?? !isBare)
  let signature: Signature | undefined
  return {
    createsLog: (name) =>
      logsAll || (logsBranches && /^(?:HEAD$|refs\/(?:heads|remotes|notes)\/)/.test(name)),
    signature: () => (signature ??= signatureNow(identity ?? committer(config))),
  }
}

/** Puts a message on one line, so that it cannot forge a reflog entry. */
export function reflogMessage(text: string): string {
  return text.replace(/[\0\t\n\r ]+/g, ' ').trim()
}

function signatureNow({ name, email }: Identity): Signature {
  const clean = (text: string): string => reflogMessage(text.replace(/[<>]/g, ''))
  const now = new Date()
  const minutes = 0 - now.getTimezoneOffset()
  const zone = Math.trunc(minutes / 60) * 100 + (minutes % 60)
  return { name: clean(name), email: clean(email), seconds: Math.floor(+now / 1000), zone }
}

function committer(config: Config): Identity {
  const { GIT_COMMITTER_NAME, GIT_COMMITTER_EMAIL, EMAIL } = process.env
  const setting = (name: string): string | undefined =>
    config.get(`committer.${name}`) ?? config.get(`user.${name}`)
  return {
    name: GIT_COMMITTER_NAME ?? setting('name') ?? userName(),
    email: GIT_COMMITTER_EMAIL ?? setting('email') ?? EMAIL ?? `${userName()}@${hostname()}`,
  }
}

function userName(): string {
  return currentAccount()?.username ?? 'unknown'
}
