// The fsck checks of trees.
import { MODE_GITLINK, MODE_SYMLINK, MODE_TREE, MODE_TYPE_MASK, type TreeCursor } from '../tree.js'
import { type SpecialName, specialNames } from './names.js'
import type { ReportProblem } from './problems.js'

const SLASH = 0x2f
const ZERO = 0x30
const USUAL_MODES = [0o100644, 0o100755, MODE_TREE, MODE_SYMLINK, MODE_GITLINK]

/**
 * Checks the entry at the cursor, which starts at `start`. If the entry is `.gitmodules` or
 * `.gitattributes` in any spelling, returns that name, so that the caller can check the blob too.
 */
export function checkTreeEntry(
  entry: TreeCursor,
  start: number,
  maxNameLength: number,
  report: ReportProblem,
): SpecialName[] {
  const { name } = entry
  if (entry.data[start] === ZERO) report('zeroPaddedFilemode')
  if (!USUAL_MODES.includes(entry.mode)) report('badFilemode')
  if (entry.data.subarray(entry.idAt, entry.end).every((byte) => byte === 0)) report('nullSha1')
  if (entry.idAt - 1 - entry.nameAt > maxNameLength) report('largePathname')
  if (name.includes('/')) report('fullPathname')
  if (name === '.') report('hasDot')
  if (name === '..') report('hasDotdot')
  return /[.~]/.test(name) ? checkSpecialNames(specialNames(name), entry.mode, report) : []
}

function checkSpecialNames(
  names: SpecialName[],
  mode: number,
  report: ReportProblem,
): SpecialName[] {
  if (names.includes('.git')) report('hasDotgit')
  if ((mode & MODE_TYPE_MASK) !== MODE_SYMLINK) {
    return names.filter((name) => name === '.gitmodules' || name === '.gitattributes')
  }
  if (names.includes('.gitmodules')) report('gitmodulesSymlink')
  if (names.includes('.gitattributes')) report('gitattributesSymlink')
  if (names.includes('.gitignore')) report('gitignoreSymlink')
  if (names.includes('.mailmap')) report('mailmapSymlink')
  return []
}

/** Checks that entries are in order and unique. A subtree sorts as if its name ended in a slash. */
export function checkTreeOrder(entry: TreeCursor, report: ReportProblem): void {
  const { data } = entry
  // A file and a subtree with the same name need not be adjacent: `a`, `a.c`, `a/`. This set holds
  // the files that such a subtree could still follow.
  let prefixFiles: Set<string> | undefined
  let previousAt = -1
  let wasTree = false
  while (entry.next()) {
    const isTree = (entry.mode & MODE_TYPE_MASK) === MODE_TREE
    if (previousAt >= 0) {
      let left = previousAt
      let right = entry.nameAt
      for (; data[left] !== 0 && data[left] === data[right]; left++) right++
      if (data[left] === data[right]) report('duplicateEntries')
      else if (sortByte(data[left], wasTree) > sortByte(data[right], isTree)) {
        report('treeNotSorted')
      } else if (data[left] === 0 && !wasTree && data[right] < SLASH) {
        prefixFiles ??= new Set()
        prefixFiles.add(data.toString('latin1', previousAt, left))
      }
    }
    if (isTree && prefixFiles?.has(data.toString('latin1', entry.nameAt, entry.idAt - 1))) {
      report('duplicateEntries')
    }
    previousAt = entry.nameAt
    wasTree = isTree
  }
}

function sortByte(byte: number, isTree: boolean): number {
  return byte === 0 && isTree ? SLASH : byte
}
