// Reads of packs and tables, and the check of conditional writes, serve every handle of a store.
// One handle's signal must not fail the others, so it cancels them only if no other is open.
import { onAbort } from '../util/abort.js'
import type { BlobStore } from './blob-store.js'

interface Users {
  count: number
  controller: AbortController
}

const usersByStore = new WeakMap<BlobStore, Users>()

function usersOf(store: BlobStore): Users {
  const users = usersByStore.get(store) ?? { count: 0, controller: new AbortController() }
  usersByStore.set(store, users)
  return users
}

/** The signal for a request that starts now, and whose result several handles may wait for. */
export function sharedSignal(store: BlobStore): AbortSignal {
  return usersOf(store).controller.signal
}

/** Counts one user of the store, until `signal` fires or the returned function is called. */
export function retainStore(store: BlobStore, signal?: AbortSignal): () => void {
  const users = usersOf(store)
  let isReleased = false
  const stopWatching = onAbort(signal, ({ reason }) => {
    release()
    if (users.count > 0) return
    const { controller } = users
    users.controller = new AbortController()
    controller.abort(reason)
  })
  users.count++

  function release(): void {
    if (!isReleased) users.count--
    isReleased = true
    stopWatching()
  }
  return release
}
