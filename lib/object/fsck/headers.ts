// The fsck checks of commits and tags. The objects have already been parsed without error.
import { HeaderReader } from '../header.js'
import { isWellFormedName } from '../ref.js'
import type { FsckProblem, ReportProblem } from './problems.js'

const MAX_DATE = 2n ** 63n - 1n
const MAX_DATE_DIGITS = 19
const LF = 0x0a

export function checkCommit(data: Buffer, report: ReportProblem): void {
  checkTermination(data, report)
  const header = new HeaderReader(data)
  header.take('tree ')
  while (header.take('parent ') !== null);
  let authors = 0
  for (let author = header.take('author '); author !== null; author = header.take('author ')) {
    checkIdentity(author, report)
    authors++
  }
  if (authors !== 1) report(authors === 0 ? 'missingAuthor' : 'multipleAuthors')
  const committer = header.take('committer ')
  if (committer === null) report('missingCommitter')
  else checkIdentity(committer, report)
  if (data.includes(0)) report('nulInCommit')
}

export function checkTag(data: Buffer, report: ReportProblem): void {
  checkTermination(data, report)
  const header = new HeaderReader(data)
  for (const prefix of ['object ', 'type ']) header.take(prefix)
  if (!isWellFormedName(`refs/tags/${header.take('tag ') ?? ''}`)) report('badTagName')
  const tagger = header.take('tagger ')
  if (tagger === null) report('missingTaggerEntry')
  else checkIdentity(tagger, report)
  if ((header.take('gpgsig ') ?? header.take('gpgsig-sha256 ')) !== null) {
    while (header.take(' ') !== null);
  }
  if (header.at < data.length && !header.startsWith('\n')) report('extraHeaderEntry')
}

function checkTermination(data: Buffer, report: ReportProblem): void {
  const end = data.indexOf('\n\n')
  const nul = data.indexOf(0)
  if (nul >= 0 && (end < 0 || nul < end)) report('nulInHeader')
  if (end < 0 && data.at(-1) !== LF) report('unterminatedHeader')
}

function checkIdentity(identity: string, report: ReportProblem): void {
  const problem = findIdentityProblem(identity)
  if (problem) report(problem)
}

/** Returns the first problem in `Name <email> seconds +zone`, or null. */
function findIdentityProblem(identity: string): FsckProblem | null {
  const open = identity.search(/[<>]/)
  if (open < 0) return 'missingEmail'
  if (identity[open] === '>') return 'badName'
  if (open === 0) return 'missingNameBeforeEmail'
  if (identity[open - 1] !== ' ') return 'missingSpaceBeforeEmail'
  const email = /^<[^<>]*>/.exec(identity.slice(open))
  if (!email) return 'badEmail'
  const rest = identity.slice(open + email[0].length)
  if (!rest.startsWith(' ')) return 'missingSpaceBeforeDate'
  const date = /^[ \t]+(\d+) /.exec(rest)
  if (!date) return 'badDate'
  if (date[1].length > 1 && date[1].startsWith('0')) return 'zeroPaddedDate'
  if (date[1].length > MAX_DATE_DIGITS || BigInt(date[1]) > MAX_DATE) return 'badDateOverflow'
  return /^[+-]\d{4}$/.test(rest.slice(date[0].length)) ? null : 'badTimezone'
}
