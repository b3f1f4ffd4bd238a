// The refs that a pusher can fetch, though receive-pack does not advertise them.
import { hideRefsPatterns, VisibleRefs } from '../visible-refs.js'
import type { ReceiveSession } from './command-results.js'

/**
 * The ids of the refs that the settings hide from receive-pack but not from upload-pack. With
 * `push.negotiate` a client learns of them there, and leaves their objects out of its pack.
 * What the options of either service hide stays hidden.
 */
export async function* fetchableTips(session: ReceiveSession): AsyncGenerator<string> {
  const { repo, config, options } = session
  if (options.advertise || hideRefsPatterns(config, 'receive').length === 0) return
  const upload = options.uploadOptions ? await options.uploadOptions() : {}
  if (!upload || upload.advertise) return
  const patterns = hideRefsPatterns(config, 'uploadpack').concat(upload.hideRefs ?? [])
  const byOptions = new VisibleRefs(repo, options.hideRefs ?? [], options.refFilter)
  for await (const ref of new VisibleRefs(repo, patterns, upload.refFilter).list()) {
    if (await byOptions.passesFilters(ref)) yield ref.hash
  }
}
