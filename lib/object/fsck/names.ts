// HFS+ and NTFS take many spellings for the same name, and a checkout there must be safe too.

export type SpecialName = '.git' | '.gitmodules' | '.gitattributes' | '.gitignore' | '.mailmap'

/** HFS+ skips these code points when it compares names. */
const IGNORED_BY_HFS = /[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g

/** NTFS drops trailing spaces and dots, reads `:` as the start of a stream, and has short names. */
const ON_NTFS: [SpecialName, RegExp][] = [
  ['.git', onNtfs('\\.git|git~1')],
  ['.gitmodules', onNtfs(`\\.gitmodules|gitmod~[1-4]|${hashedShortNames('gi7eba')}`)],
  ['.gitattributes', onNtfs(`\\.gitattributes|gitatt~[1-4]|${hashedShortNames('gi7d29')}`)],
  ['.gitignore', onNtfs(`\\.gitignore|gitign~[1-4]|${hashedShortNames('gi250a')}`)],
  ['.mailmap', onNtfs(`\\.mailmap|mailma~[1-4]|${hashedShortNames('maba30')}`)],
]

/** Which of git's own files a tree's entry would be, on some file system. */
export function specialNames(name: string): SpecialName[] {
  const onHfs = name.replace(IGNORED_BY_HFS, '').toLowerCase()
  return ON_NTFS.filter(([special, pattern]) => onHfs === special || pattern.test(name)).map(
    ([special]) => special,
  )
}

function onNtfs(spellings: string): RegExp {
  return new RegExp(`(?:^|\\\\)(?:${spellings})[ .]*(?:$|[:\\\\])`, 'i')
}

/** Eight characters: some of a hash of the long name, a tilde, and a number. */
function hashedShortNames(hash: string): string {
  const spell = (kept: number): string => `${hash.slice(0, kept)}~[1-9]\\d{${6 - kept}}`
  return Array.from({ length: 7 }, (_, kept) => spell(kept)).join('|')
}
