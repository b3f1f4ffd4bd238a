// The patterns of a `sparse:oid` filter. See gitignore(5), "PATTERN FORMAT".
//
// They are matched one path component at a time, and paths with the same partial matches share a
// state. A tree that appears at a million paths is then read once for each state, not each path.
import { checkLimit, type Limits } from '../limits.js'
import { type GlobStep, pathSteps } from '../object/glob.js'
import { decodeText } from '../util/text.js'
import type { TimeSlicer } from '../util/time-slicer.js'

interface Pattern {
  isNegated: boolean
  isDirectoryOnly: boolean
}

/** The result of matching the patterns against a path. */
export interface PathState {
  /** Set by the last pattern that matches the path. If none does, inherited from its folder. */
  isSelected: boolean
  /** The indexes of the steps that the next path component can match, in ascending order. */
  positions: readonly number[]
}

export class SparsePatterns {
  /** The steps of all patterns, in order. The last step of each has the pattern in `ends`. */
  readonly #steps: { step: GlobStep<string>; ends?: Pattern }[] = []
  readonly #starts: number[] = []
  #isRootSelected = false

  private constructor(private readonly slicer: TimeSlicer) {}

  static async parse(data: Buffer, limits: Limits, slicer: TimeSlicer): Promise<SparsePatterns> {
    const patterns = new SparsePatterns(slicer)
    for (const line of decodeText(data)
      .replace(/^\ufeff/, '')
      .split('\n')) {
      if (line === '' || line.startsWith('#')) continue
      checkLimit(limits, 'patternLength', line.length, 'characters in a sparse pattern')
      patterns.#add(line)
      if (slicer.due) await slicer.yield()
    }
    return patterns
  }

  /** The state of a commit's tree. */
  get root(): PathState {
    return { isSelected: this.#isRootSelected, positions: this.#starts }
  }

  /** The state of an entry in a folder. Its name is in Latin-1, a character for each byte. */
  async enter(parent: PathState, name: string, isDirectory: boolean): Promise<PathState> {
    const positions: number[] = []
    let { isSelected } = parent
    let tried = 0
    for (const position of parent.positions) {
      const { step, ends } = this.#steps[position]
      if (step === '*') this.#addPosition(position, positions)
      else if (step(name)) {
        if (!ends) this.#addPosition(position + 1, positions)
        else if (isDirectory || !ends.isDirectoryOnly) isSelected = !ends.isNegated
      }
      if (tried++ % 16 === 0 && this.slicer.due) await this.slicer.yield()
    }
    return { isSelected, positions }
  }

  /** Adds a position, and those after it that a `**` reaches by matching nothing. */
  #addPosition(position: number, positions: number[]): void {
    if (position <= (positions.at(-1) ?? -1)) return
    positions.push(position)
    for (let at = position; this.#steps[at].step === '*'; at++) positions.push(at + 1)
  }

  #add(line: string): void {
    const text = trimSpaces(line.replace(/\r$/, '').split('\0', 1)[0])
    const glob = text.replace(/^!/, '').replace(/\/$/, '')
    const isAnchored = glob.includes('/')
    // Without a slash a pattern matches a name at any depth, and `**` is an ordinary `*`.
    const steps = pathSteps(
      isAnchored ? glob.replace(/^\//, '') : `**/${glob.replace(/^\*+$/, '*')}`,
    )
    const pattern = { isNegated: text.startsWith('!'), isDirectoryOnly: text.endsWith('/') }
    const start = this.#steps.length
    for (const step of steps) this.#steps.push({ step })
    const last = this.#steps[this.#steps.length - 1]
    last.ends = pattern
    this.#addPosition(start, this.#starts)
    // Git matches the root too, as a folder whose name is empty.
    if (!isAnchored && last.step !== '*' && last.step('')) this.#isRootSelected = !pattern.isNegated
  }
}

/** Removes trailing spaces, other than one that a backslash escapes. */
function trimSpaces(line: string): string {
  let end = 0
  for (let at = 0; at < line.length; at++) {
    if (line[at] === ' ') continue
    if (line[at] === '\\') at++
    end = at + 1
  }
  return line.slice(0, end)
}
