// The severity of each fsck problem. See git-config(1), `fsck.<msg-id>` and `fsck.skipList`.
import { GitError } from '../../errors.js'
import {
  findProblem,
  type FsckProblem,
  fsckProblems,
  isMessageId,
  problemNames,
} from './problems.js'

/** Whether a problem refuses the object, gives a warning or is ignored. */
export type Severity = 'error' | 'warn' | 'ignore'

/** Plain data, because worker threads get a copy. */
export interface FsckPolicy {
  /** Where the settings came from: a config section, the `--strict` flag or the `strict` option. */
  source: 'fetch' | 'receive' | 'flag' | 'option'
  /** A problem that is not listed is an error. */
  severities: Partial<Record<FsckProblem, Severity>>
  /** Ids of objects whose problems are all ignored. */
  skipList: Set<string>
  /** A name in a tree that is longer than this is reported as `largePathname`. */
  maxNameLength: number
}

/** Git cannot safely parse an object with one of these problems, so they cannot be demoted. */
const FATAL: readonly FsckProblem[] = ['nulInHeader', 'unterminatedHeader']

/** The severities of `git index-pack --strict`. */
export function defaultPolicy(source: FsckPolicy['source']): FsckPolicy {
  return {
    source,
    severities: {
      badFilemode: 'warn',
      badTagName: 'warn',
      extraHeaderEntry: 'ignore',
      gitattributesSymlink: 'warn',
      gitignoreSymlink: 'warn',
      gitmodulesParse: 'warn',
      mailmapSymlink: 'warn',
      missingTaggerEntry: 'warn',
    },
    skipList: new Set(),
    maxNameLength: 4096,
  }
}

/** The error for an invalid fsck setting. Its code depends on where the setting came from. */
export function invalidSetting({ source }: FsckPolicy, message: string): GitError {
  return new GitError(isFromConfig(source) ? 'INVALID_CONFIG' : 'INVALID_ARGUMENT', message)
}

/** Throws for an unknown message id or severity, and for a fatal problem that is not an error. */
export function setSeverity(policy: FsckPolicy, id: string, severity: string): void {
  if (!isMessageId(id)) {
    throw invalidSetting(policy, `'${id}' is not one of the checks: ${problemNames.join(', ')}`)
  }
  const problem = findProblem(id)
  const name = (isFromConfig(policy.source) ? `${policy.source}.fsck.` : '') + (problem ?? id)
  if (severity !== 'error' && severity !== 'warn' && severity !== 'ignore') {
    throw invalidSetting(policy, `bad value '${severity}' for ${name}: use error, warn or ignore`)
  }
  if (!problem) return
  if (severity !== 'error' && FATAL.includes(problem)) {
    const advice = 'the problem is fatal, and only a skip list can allow an object that has it'
    throw invalidSetting(policy, `cannot demote ${name} to ${severity}: ${advice}`)
  }
  policy.severities[problem] = severity
}

export function severityOf(policy: FsckPolicy, problem: FsckProblem, id?: string): Severity {
  if (id !== undefined && policy.skipList.has(id)) return 'ignore'
  return policy.severities[problem] ?? 'error'
}

/** `object` is the object's kind and id: "tree 1a2b...". */
export function describeProblem(object: string, problem: FsckProblem): string {
  return `${object}: ${problem}: ${fsckProblems[problem]}`
}

/** The error for a problem that is not allowed. It names the settings that would allow it. */
export function fsckError({ source }: FsckPolicy, object: string, problem: FsckProblem): GitError {
  const settings = settingsThatAllow(source, problem)
  const advice =
    settings.length > 0
      ? `if the history cannot be rewritten, ${settings.join(' or ')}`
      : 'rewrite the history without this object'
  return new GitError('INVALID_OBJECT', `${describeProblem(object, problem)}; ${advice}`)
}

function settingsThatAllow(source: FsckPolicy['source'], problem: FsckProblem): string[] {
  const isFatal = FATAL.includes(problem)
  if (source === 'option') return isFatal ? [] : [`give strict: { allow: ['${problem}'] }`]
  const [demote, skipList] =
    source === 'flag'
      ? [`give --strict=${problem}=ignore`, '--strict=skipList=FILE']
      : [`set ${source}.fsck.${problem}=ignore`, `${source}.fsck.skipList`]
  const skip = `add the id to the file that ${skipList} names`
  return isFatal ? [skip] : [demote, skip]
}

function isFromConfig(source: FsckPolicy['source']): boolean {
  return source === 'fetch' || source === 'receive'
}
