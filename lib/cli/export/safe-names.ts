// The names that git refuses to check out. See `core.protectHFS` and `core.protectNTFS` in
// git-config(1): both apply here on every system.
import { Mode, type TreeEntry } from '../../content/formats/tree.js'
import { specialNames } from '../../object/fsck/names.js'

/** Windows reads these as a separator, a drive, a stream or a device, or drops their last character. */
const UNSAFE_ON_WINDOWS =
  /[\\:<>"|?*]|[^ -\uffff]|[. ]$|^(?:aux|con|conin\$|conout\$|nul|prn|com[1-9¹²³]|lpt[\d¹²³]) *(?:\.|$)/i

export function isSafeName(
  { name, mode }: Pick<TreeEntry, 'name' | 'mode'>,
  platform = process.platform,
): boolean {
  if (/^\.{0,2}$|\//.test(name)) return false
  if (platform === 'win32' && UNSAFE_ON_WINDOWS.test(name)) return false
  const special = specialNames(name)
  return !special.includes('.git') && !(mode === Mode.Symlink && special.includes('.gitmodules'))
}
