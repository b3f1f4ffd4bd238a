/** One step of long work. */
export type Progress =
  | {
      phase: 'counting' | 'compressing' | 'writing' | 'receiving' | 'resolving'
      /** Objects handled so far in this phase. */
      done: number
      /** Absent while it is unknown. Equal to `done` in a phase's last report. */
      total?: number
      /** Pack bytes so far, while writing and receiving. */
      bytes?: number
    }
  /** Text from the remote, made harmless for a terminal. It may end in the middle of a line. */
  | { phase: 'remote'; message: string }

export type OnProgress = (progress: Progress) => void
