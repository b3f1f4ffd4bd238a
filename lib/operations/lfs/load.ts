// Loads the LFS part of an operation only if the option `lfs` is set.
import type { downloadLfsObjects } from './download.js'
import type { LfsTransferOptions } from './transfer.js'
import type { uploadLfsObjects } from './upload.js'

/** Checks the options before a fetch, and returns the step that follows its pack. */
export async function lfsDownloader(
  options: LfsTransferOptions & { filter?: string },
): Promise<(download: Parameters<typeof downloadLfsObjects>[0]) => Promise<void>> {
  if (!options.lfs) return () => Promise.resolve()
  const lfs = await import('./download.js')
  lfs.checkFilterForLfs(options)
  return (download) => lfs.downloadLfsObjects(download, options)
}

/** Returns true if it has ended the push's session. */
export async function uploadLfsIfRequested(
  upload: Parameters<typeof uploadLfsObjects>[0],
  options: LfsTransferOptions & { dryRun?: boolean },
): Promise<boolean> {
  if (!options.lfs || options.dryRun) return false
  return (await import('./upload.js')).uploadLfsObjects(upload, options)
}
