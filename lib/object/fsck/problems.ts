// See git-fsck(1), "FSCK MESSAGES".

/** The problems that `git index-pack --strict` reports, keyed by git's message ids. */
export const fsckProblems = {
  badDate: 'a date is not a number',
  badDateOverflow: 'a date is too large',
  badEmail: 'an email address is malformed',
  badFilemode: 'an entry has an unusual mode',
  badName: 'a name contains >',
  badTagName: "a tag's name is not a valid ref name",
  badTimezone: 'a time zone is malformed',
  duplicateEntries: 'two entries have the same name',
  extraHeaderEntry: 'a header follows the tagger line',
  fullPathname: 'a name contains a slash',
  gitattributesBlob: '.gitattributes is not a file',
  gitattributesLarge: '.gitattributes is too large',
  gitattributesLineLength: '.gitattributes has a line that is too long',
  gitattributesSymlink: '.gitattributes is a symbolic link',
  gitignoreSymlink: '.gitignore is a symbolic link',
  gitmodulesBlob: '.gitmodules is not a file',
  gitmodulesLarge: '.gitmodules is too large',
  gitmodulesName: "a submodule's name could leave its folder",
  gitmodulesParse: '.gitmodules cannot be parsed',
  gitmodulesPath: "a submodule's path looks like an option",
  gitmodulesSymlink: '.gitmodules is a symbolic link',
  gitmodulesUpdate: "a submodule's update setting runs a command",
  gitmodulesUrl: "a submodule's URL is unsafe",
  hasDot: "an entry is named '.'",
  hasDotdot: "an entry is named '..'",
  hasDotgit: "an entry is named '.git'",
  largePathname: 'a name is too long',
  mailmapSymlink: '.mailmap is a symbolic link',
  missingAuthor: 'the author line is missing',
  missingCommitter: 'the committer line is missing',
  missingEmail: 'an email address is missing',
  missingNameBeforeEmail: 'a name is missing',
  missingSpaceBeforeDate: 'no space precedes a date',
  missingSpaceBeforeEmail: 'no space precedes an email address',
  missingTaggerEntry: 'the tagger line is missing',
  multipleAuthors: 'there is more than one author line',
  nulInCommit: 'the message contains a NUL byte',
  nulInHeader: 'the header contains a NUL byte',
  nullSha1: 'an entry has the zero id',
  treeNotSorted: 'the entries are out of order',
  unterminatedHeader: 'the header does not end with a newline',
  zeroPaddedDate: 'a date starts with a zero',
  zeroPaddedFilemode: 'a mode starts with a zero',
}

/**
 * The name of a problem in an object, as `git fsck` gives it.
 *
 * @useDeclaredType
 */
export type FsckProblem = keyof typeof fsckProblems

/** Called for each problem found. It may throw, or return to let the check go on. */
export type ReportProblem = (problem: FsckProblem) => void

export const problemNames = Object.keys(fsckProblems) as FsckProblem[]

/**
 * Git's other message ids. They concern refs, or objects that are missing or cannot be parsed, which
 * are refused whatever the setting. So a severity for one is valid, and has no effect.
 */
const otherIds = `
  badGpgsig badHeadTarget badHeaderContinuation badObjectSha1 badPackedRefEntry badPackedRefHeader
  badParentSha1 badRefContent badRefFiletype badRefName badRefOid badReferentName
  badReftableTableName badTree badTreeSha1 badType emptyName emptyPackedRefsFile
  gitattributesMissing gitmodulesMissing missingObject missingTag missingTagEntry missingTree
  missingType missingTypeEntry packedRefEntryNotTerminated packedRefUnsorted refMissingNewline
  symlinkRef symrefTargetIsNotARef trailingRefContent unknownType
`
  .trim()
  .split(/\s+/)

/** The problem with this name, in any letter case. */
export function findProblem(name: string): FsckProblem | undefined {
  return problemNames.find((known) => known.toLowerCase() === name.toLowerCase())
}

/** Whether git has a message with this id, in any letter case. */
export function isMessageId(name: string): boolean {
  return [...problemNames, ...otherIds].some((id) => id.toLowerCase() === name.toLowerCase())
}
