import { GitError } from '../../errors.js'
import { BATCH_REF_PREFIX } from '../../object/ref.js'
import { parseRefspec, type Refspec } from '../refspec.js'

/** How `push` and `mirror` stay under a host's limit on the size of a push. */
export interface BatchOptions {
  /**
   * The most bytes in one request. A larger history is sent in several pushes, to temporary refs
   * under `refs/git-duplex/batch/`, and a run that is cut resumes from them. Throws
   * `LIMIT_EXCEEDED` if one commit does not fit, and `REJECTED` if the remote refuses those refs.
   */
  batchBytes?: number
}

/** A run in batches manages the temporary refs itself, so it neither copies nor prunes them. */
export function refspecsForBatches({ batchBytes }: BatchOptions): Refspec[] {
  return batchBytes === undefined ? [] : [parseRefspec(`^${BATCH_REF_PREFIX}*`, 'push')]
}

export function checkBatchBytes({ batchBytes }: BatchOptions): void {
  if (batchBytes === undefined || (Number.isSafeInteger(batchBytes) && batchBytes > 0)) return
  throw new GitError('INVALID_ARGUMENT', "'batchBytes' must be a whole number of bytes, above 0")
}
