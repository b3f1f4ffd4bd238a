import test from 'tape'
import { lsRemote } from '../../index.js'
import type { HttpOptions } from '../../lib/transport/http/options.js'
import type { ConnectOptions } from '../../lib/transport/options.js'
import { git, sampleRepository } from '../support/git.js'

test("'threads' is an option of every transport, and not of HTTP", async (t) => {
  // The compiler checks this line.
  const name: Exclude<keyof ConnectOptions, keyof HttpOptions> = 'threads'
  const source = sampleRepository()
  const [head] = await lsRemote(source, { [name]: 0 })
  t.equal(head.hash, git(source, 'rev-parse', 'HEAD'))
})
