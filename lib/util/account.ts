// The user that this process runs as. In a container there is often no HOME and no passwd entry.
import { homedir, userInfo } from 'node:os'

/** HOME, or else the folder in the user's passwd entry. Undefined if there is neither. */
export function homeFolder(): string | undefined {
  try {
    return homedir() || undefined
  } catch {
    return undefined
  }
}

/** The user's passwd entry, if there is one. */
export function currentAccount(): { username: string; homedir: string } | undefined {
  try {
    return userInfo()
  } catch {
    return undefined
  }
}
