// Writes FETCH_HEAD. See git-fetch(1), "DESCRIPTION".
import { join } from 'node:path'
import { openHistory } from '../../revwalk/history.js'
import { FileWriter } from '../../store/disk/file-writer.js'
import type { Repository } from '../../store/repository.js'
import { anonymousUrl } from '../remote-config.js'
import type { FetchMapping } from './ref-map.js'

const kinds = [
  ['refs/heads/', 'branch '],
  ['refs/tags/', 'tag '],
  ['refs/remotes/', 'remote-tracking branch '],
  ['', ''],
]

/** Formats a URL as git does in FETCH_HEAD and after "From". */
export function describeRemote(url: string): string {
  return anonymousUrl(url)
    .replace(/\/+$/, '')
    .replace(/(?<=..)\.git$/, '')
    .replaceAll('\n', '\\n')
}

/** Records the fetched refs for `git merge FETCH_HEAD`. Only a repository on disk has this file. */
export async function writeFetchHead(
  repo: Repository,
  url: string,
  mappings: readonly FetchMapping[],
): Promise<void> {
  if (!repo.path) return
  const remote = describeRemote(url)
  const history = await openHistory(repo, {})
  const [merged, others]: string[][] = [[], []]
  for (const { ref, fetchHeadStatus } of mappings) {
    if (fetchHeadStatus === 'none') continue
    const [prefix, kind] = kinds.find(([start]) => ref.name.startsWith(start)) ?? []
    const note =
      ref.name === 'HEAD' ? remote : `${kind}'${ref.name.slice(prefix.length)}' of ${remote}`
    if (
      fetchHeadStatus === 'merge' &&
      (await history.peel(history.objects.numberOf(ref.hash))).type === 'commit'
    )
      merged.push(`${ref.hash}\t\t${note}\n`)
    else others.push(`${ref.hash}\tnot-for-merge\t${note}\n`)
  }
  await new FileWriter(repo.config).write(
    join(repo.path, 'FETCH_HEAD'),
    merged.join('') + others.join(''),
    'tmp_',
  )
}
