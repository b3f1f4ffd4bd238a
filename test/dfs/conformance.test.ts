import { initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { asOtherProcess } from '../support/blob-stores.js'
import { newBucket, requiresS3 } from '../support/s3.js'
import { conformance } from '../store/conformance.js'

function conform(backend, store) {
  let count = 0
  conformance(backend, async ({ objectFormat }) => {
    const name = `team/${++count}.git`
    const options = { objectFormat, initialBranch: 'main', maxAge: 0 }
    const repo = await initDfsRepository(store, name, options)
    return { repo, reopen: () => openDfsRepository(asOtherProcess(store), name, options) }
  })
}

const bucket = requiresS3() && (await newBucket())
conform('memory', memoryStore())
if (bucket) conform('S3', bucket.store)
