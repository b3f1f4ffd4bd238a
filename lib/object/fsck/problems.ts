import { GitError } from '../../errors.js'

/** What `git index-pack --strict` refuses, under git's own names. */
export const fsckProblems = {
  badDate: 'a date is not a number',
  badDateOverflow: 'a date is too large',
  badEmail: 'an email address is malformed',
  badName: 'a name contains >',
  badTimezone: 'a time zone is malformed',
  duplicateEntries: 'two entries have the same name',
  fullPathname: 'a name contains a slash',
  gitattributesBlob: '.gitattributes is not a file',
  gitattributesLarge: '.gitattributes is too large',
  gitattributesLineLength: '.gitattributes has a line that is too long',
  gitmodulesBlob: '.gitmodules is not a file',
  gitmodulesLarge: '.gitmodules is too large',
  gitmodulesName: "a submodule's name could leave its folder",
  gitmodulesPath: "a submodule's path looks like an option",
  gitmodulesSymlink: '.gitmodules is a symbolic link',
  gitmodulesUpdate: "a submodule's update setting runs a command",
  gitmodulesUrl: "a submodule's URL is unsafe",
  hasDot: "an entry is named '.'",
  hasDotdot: "an entry is named '..'",
  hasDotgit: "an entry is named '.git'",
  largePathname: 'a name is too long',
  missingAuthor: 'the author line is missing',
  missingCommitter: 'the committer line is missing',
  missingEmail: 'an email address is missing',
  missingNameBeforeEmail: 'a name is missing',
  missingSpaceBeforeDate: 'no space precedes a date',
  missingSpaceBeforeEmail: 'no space precedes an email address',
  multipleAuthors: 'there is more than one author line',
  nulInCommit: 'the message contains a NUL byte',
  nulInHeader: 'the header contains a NUL byte',
  nullSha1: 'an entry has the zero id',
  treeNotSorted: 'the entries are out of order',
  unterminatedHeader: 'the header does not end with a newline',
  zeroPaddedDate: 'a date starts with a zero',
  zeroPaddedFilemode: 'a mode starts with a zero',
}

export type FsckProblem = keyof typeof fsckProblems

/** Hears of each problem found. It may throw, or return to let the check go on. */
export type Report = (problem: FsckProblem) => void

/** The problems that `names` stand for. Like git, it takes them in any letter case. */
export function parseProblems(names: readonly string[]): FsckProblem[] {
  const known = Object.keys(fsckProblems) as FsckProblem[]
  return names.map((name) => {
    const problem = known.find((candidate) => candidate.toLowerCase() === name.toLowerCase())
    if (problem) return problem
    throw new GitError(
      'INVALID_ARGUMENT',
      `'${name}' is not one of the checks: ${known.join(', ')}`,
    )
  })
}

/** The error for a problem that is not allowed. `object` names it: "tree 1a2b...". */
export function refusal(object: string, problem: FsckProblem): GitError {
  const advice = 'allow that problem if the history cannot be rewritten'
  return new GitError(
    'INVALID_OBJECT',
    `${object}: ${problem}: ${fsckProblems[problem]}; ${advice}`,
  )
}
