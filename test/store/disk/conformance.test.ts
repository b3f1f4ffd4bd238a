import { initRepository } from '../../../lib/store/disk/init.js'
import { openRepository } from '../../../lib/store/disk/open.js'
import { scratch } from '../../support/sandbox.js'
import { conformance } from '../conformance.js'

for (const refStorage of ['files', 'reftable']) {
  conformance(refStorage, async ({ objectFormat }) => {
    const dir = scratch()
    const repo = await initRepository(dir, { objectFormat, refStorage, initialBranch: 'main' })
    return { repo, reopen: () => openRepository(dir) }
  })
}
