// HFS+ and NTFS treat many spellings as the same name. fsck must recognise every spelling of `.git`
// and the like, so that a checkout on those file systems is safe too.

export type SpecialName = '.git' | '.gitmodules' | '.gitattributes' | '.gitignore' | '.mailmap'

/** HFS+ skips these code points when it compares names. */
const IGNORED_BY_HFS = /[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g

/** NTFS drops trailing spaces and dots, reads `:` as the start of a stream, and has short names. */
const NTFS_PATTERNS: [SpecialName, RegExp][] = [
  ['.git', ntfsPattern('\\.git|git~1')],
  ['.gitmodules', ntfsPattern(`\\.gitmodules|gitmod~[1-4]|${hashedShortNames('gi7eba')}`)],
  ['.gitattributes', ntfsPattern(`\\.gitattributes|gitatt~[1-4]|${hashedShortNames('gi7d29')}`)],
  ['.gitignore', ntfsPattern(`\\.gitignore|gitign~[1-4]|${hashedShortNames('gi250a')}`)],
  ['.mailmap', ntfsPattern(`\\.mailmap|mailma~[1-4]|${hashedShortNames('maba30')}`)],
]

/** The special names that `name` is equivalent to on HFS+ or NTFS. */
export function specialNames(name: string): SpecialName[] {
  const hfsName = name.replace(IGNORED_BY_HFS, '').toLowerCase()
  return NTFS_PATTERNS.filter(
    ([special, pattern]) => hfsName === special || pattern.test(name),
  ).map(([special]) => special)
}

function ntfsPattern(spellings: string): RegExp {
  return new RegExp(`(?:^|\\\\)(?:${spellings})[ .]*(?:$|[:\\\\])`, 'i')
}

/**
 * A pattern for NTFS's fallback short names. They have eight characters: a prefix of a hash of the
 * long name, a tilde, and a number.
 */
function hashedShortNames(hash: string): string {
  const pattern = (length: number): string => `${hash.slice(0, length)}~[1-9]\\d{${6 - length}}`
  return Array.from({ length: 7 }, (_, length) => pattern(length)).join('|')
}
