// The command line, with its worker threads' jobs counted.
import './count-jobs.js'

await import('../../bin/git-duplex.cjs')
