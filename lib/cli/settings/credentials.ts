// See gitcredentials(7), "REQUESTING CREDENTIALS" and "CONFIGURATION OPTIONS".
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { parseBoolean } from '../../store/config/config.js'
import { parsePath } from '../../store/config/path.js'
import type { CredentialSources } from '../../transport/auth/options.js'
import { homeFolder } from '../../util/account.js'
import { overridesEnvironment } from '../../util/child-process.js'
import type { CommandContext } from '../context.js'
import { UrlSettings } from './url-match.js'

/** Where git would look for the credentials of `url`. */
export function credentialSources(
  { config, overrides }: CommandContext,
  url: URL,
): CredentialSources {
  const { GIT_ASKPASS, SSH_ASKPASS, GIT_TERMINAL_PROMPT = '1', NETRC } = process.env
  const settings = new UrlSettings(config, 'credential', url)
  const isInteractive = !/^(never|false|no|off|0)$/i.test(settings.text('interactive') ?? '')
  const askpass = GIT_ASKPASS ?? parsePath(config.get('core.askPass')) ?? SSH_ASKPASS
  const home = homeFolder()
  const netrcs = home ? ['.netrc', '_netrc'].map((name) => join(home, name)) : []
  return {
    netrc: NETRC ?? netrcs.find((path) => existsSync(path)),
    helpers: settings.list('helper'),
    askpass: isInteractive ? askpass : undefined,
    prompt: isInteractive && parseBoolean('GIT_TERMINAL_PROMPT', GIT_TERMINAL_PROMPT),
    env: overridesEnvironment(overrides),
    username: settings.text('username'),
    useHttpPath: settings.flag('useHttpPath'),
  }
}
