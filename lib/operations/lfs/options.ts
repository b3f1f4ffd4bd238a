import { checkOptions } from '../../util/check-options.js'

/** The option of the operations that can copy Git LFS objects. */
export interface LfsOptions {
  /**
   * Also copies the LFS objects of the refs' whole history, before any ref moves. One that the source
   * lacks fails the operation with `MISSING_OBJECT`. False turns off the warning about pointers.
   */
  lfs?:
    | boolean
    | {
        /** Looks only at the commits that the destination lacks, which is faster. */
        newOnly?: boolean
        /** Passes each missing object to `onWarning`, and goes on. */
        allowMissing?: boolean
      }
}

/** @internal */
export function lfsSettingsOf({ lfs }: LfsOptions): { newOnly?: boolean; allowMissing?: boolean } {
  return typeof lfs === 'object' ? lfs : {}
}

/** @internal */
export function checkLfsOptions(options: LfsOptions & { lfsUrl?: string }): void {
  checkOptions(options, { lfs: ['boolean', 'object'], lfsUrl: 'string' })
  checkOptions(lfsSettingsOf(options), { newOnly: 'boolean', allowMissing: 'boolean' })
}

/** @internal Returns the function that warns, once, of a pointer in a pushed pack, if one is wanted. */
export function pointerWarning({
  lfs,
  onWarning,
}: LfsOptions & { onWarning?: (message: string) => void }): (() => void) | undefined {
  if (lfs !== undefined || !onWarning) return undefined
  let hasWarned = false
  return () => {
    if (!hasWarned)
      onWarning(
        "these commits use Git LFS, and its objects are not copied; run again with --lfs, or the option 'lfs'",
      )
    hasWarned = true
  }
}
