// Checks .gitmodules and .gitattributes. Git acts on them at checkout, and crafted ones have been
// used to attack it. See git-fsck(1), "FSCK MESSAGES".
import { MiB } from '../limits.js'
import type { ReportProblem } from '../object/fsck/problems.js'
import { type ConfigEntry, parseConfig } from '../store/config/parse.js'
import { decodeText } from '../util/text.js'

const MAX_ATTRIBUTE_LINE = 2047

export const specialFiles = [
  { name: 'gitmodules', maxBytes: 4 * MiB, check: checkGitmodules },
  { name: 'gitattributes', maxBytes: 100 * MiB, check: checkGitattributes },
] as const

function checkGitattributes(data: Buffer, report: ReportProblem): void {
  for (let start = 0; data.length - start > MAX_ATTRIBUTE_LINE;) {
    const length = data.subarray(start, start + MAX_ATTRIBUTE_LINE + 1).lastIndexOf(0x0a)
    if (length < 0) {
      report('gitattributesLineLength')
      return
    }
    start += length + 1
  }
}

function checkGitmodules(data: Buffer, report: ReportProblem): void {
  // Git reads a lone CR as a blank. Our parser may stop at one, which would leave the rest unchecked.
  const text = decodeText(data).replace(/\r(?!\n)/g, ' ')
  for (const { key, value } of readableEntries(text, report)) {
    const match = /^submodule\.(.*)\.([^.]+)$/s.exec(key)
    if (!match) continue
    const [, name, setting] = match
    if (name === '' || name.split(/[/\\]/).includes('..')) report('gitmodulesName')
    if (setting === 'path' && value?.startsWith('-')) report('gitmodulesPath')
    if (setting === 'update' && value?.startsWith('!')) report('gitmodulesUpdate')
    if (setting === 'url' && value !== null && !isSafeUrl(value)) report('gitmodulesUrl')
  }
}

/** As in git, what comes before a syntax error is still checked. */
function readableEntries(text: string, report: ReportProblem): ConfigEntry[] {
  try {
    return parseConfig(text, '.gitmodules')
  } catch (error) {
    report('gitmodulesParse')
    const line = Number(/ line (\d+) /.exec((error as Error).message)?.[1])
    const before = text.split('\n', line - 1).join('\n')
    return before.length < text.length ? readableEntries(before, report) : []
  }
}

function isSafeUrl(url: string): boolean {
  if (url.startsWith('-')) return false
  const hasNewline = /\n|%0a/i.test(url)
  if (/^(?:\.\.?[/\\]|git:\/\/)/.test(url)) {
    // Enough `../` before a slash or colon would replace the host of the superproject's URL.
    const [dots = ''] = /^(?:\.\.?[/\\])*/.exec(url) ?? []
    return !hasNewline && !(dots.includes('..') && /^[:/]/.test(url.slice(dots.length)))
  }
  const forCurl = /^(?:https?|ftps?)::(.*)|^((?:https?|ftps?):\/\/.*)/s.exec(url)
  if (!forCurl) return true
  const host = /^[^:]+:\/\/(?:[^/?#@]*@)?([^/?#]*)/.exec(forCurl[1] || forCurl[2] || '')?.[1]
  return !hasNewline && Boolean(host)
}
