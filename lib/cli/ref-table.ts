// The table of updated refs. See git-fetch(1) and git-push(1), "OUTPUT".
import type { RefResult } from '../operations/ref-result.js'
import type { Repository } from '../store/repository.js'
import { printToStderr } from './output.js'

/** How many digits of an id git shows in a repository of this size. */
export async function abbrevLength(repo: Repository): Promise<number> {
  const configured = repo.config.get('core.abbrev')
  if (configured && /^\d+$/.test(configured)) return Number(configured)
  const count = (await repo.objects.packs()).reduce((sum, pack) => sum + pack.reader.index.count, 0)
  return Math.max(7, Math.ceil(count.toString(2).length / 2))
}

/** How git lists a fetched or a pushed ref. */
export interface RefSummary {
  flag: string
  summary: string
  note?: string
}

export function summarizeRef(
  { name, source, from, to, change, ok, reason }: RefResult,
  digits: number,
  otherKind: string,
): RefSummary {
  const range = (dots: string): string => [from, to].map((id) => id?.slice(0, digits)).join(dots)
  if (!ok) return { flag: '!', summary: '[rejected]', note: reason }
  if (change === 'none') return { flag: '=', summary: '[up to date]' }
  if (change === 'delete') return { flag: '-', summary: '[deleted]' }
  if (change === 'fast-forward') return { flag: ' ', summary: range('..') }
  if (change === 'force') return { flag: '+', summary: range('...'), note: 'forced update' }
  const kindSource = otherKind === 'ref' ? (source ?? name) : name
  const kind = kindSource.startsWith('refs/tags/')
    ? 'tag'
    : kindSource.startsWith('refs/heads/')
      ? 'branch'
      : otherKind
  return { flag: '*', summary: `[new ${kind}]` }
}

export function tableRow(
  { flag, summary, note }: RefSummary,
  digits: number,
  names: string,
): string {
  return ` ${flag} ${summary.padEnd(digits * 2 + 3)} ${names}${note ? ` (${note})` : ''}`
}

/** Prints why the remote could not store a pack, if that is why it refused refs. */
export function printUnpackError(results: readonly { unpackError?: string }[]): void {
  const reason = results.find(({ unpackError }) => unpackError !== undefined)?.unpackError
  if (reason !== undefined) printToStderr(`error: remote unpack failed: ${reason}`)
}

/** Returns the distinct hints for the rejected refs. `hints` maps a reason to its hint. */
export function hintsFor(
  results: readonly RefResult[],
  hints: Record<string, string>,
): Set<string> {
  const reasons = new Set(results.map(({ reason }) => reason))
  return new Set(
    Object.entries(hints).flatMap(([reason, hint]) => (reasons.has(reason) ? `hint: ${hint}` : [])),
  )
}
