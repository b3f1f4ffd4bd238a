// Lets a clone download a stored pack from its store. See gitprotocol-v2(5), "packfile-uris".
//
// A pack is offered only if every object in it was selected for this client. That one rule covers
// hidden refs, deleted and rewound branches, unreachable objects and clones of a single branch.
import { specialNames } from '../../object/fsck/names.js'
import { TreeCursor } from '../../object/tree.js'
import type { PackReader } from '../../pack/read/reader.js'
import { type FetchRequest, isDeepening } from '../../protocol/fetch-request.js'
import { hasProtocol, type PackfileUri } from '../../protocol/packfile-uris.js'
import type { ObjectSelection } from '../../revwalk/selection.js'
import { each, TimeSlicer } from '../../util/time-slicer.js'
import { uriLifetime, type UploadSession } from './options.js'

/** Whether the request could be answered with a whole stored pack. */
export function acceptsStoredPack(request: FetchRequest, common: ReadonlySet<string>): boolean {
  const { uriProtocols, flags, filter, shallow } = request
  const isWhole = filter === undefined && shallow.length === 0 && !isDeepening(request)
  // As in git, URIs need `sideband-all`: without it, no keep-alive can be sent during the count.
  const hasFeatures = flags.includes('sideband-all') && flags.includes('ofs-delta')
  return uriProtocols !== undefined && hasFeatures && isWhole && common.size === 0
}

/** If the client can download a pack, removes that pack's objects from `selection` and returns it. */
export async function offerStoredPack(
  { repo, options, wire }: UploadSession,
  selection: ObjectSelection,
  protocols: readonly string[],
): Promise<PackfileUri | undefined> {
  const { signal } = wire
  const slicer = new TimeSlicer(signal)
  const pack = await repo.objects.downloadablePack?.()
  const members = pack && (await selectedMembers(selection, pack.reader, slicer))
  if (!pack || !members) return undefined
  const uri = await pack.url({ lifetime: uriLifetime(options), signal })
  if (uri === null || !hasProtocol(uri, protocols)) return undefined

  await each(members, slicer, (object) => selection.drop(object))
  for (const blob of await specialFilesIn(selection, slicer)) selection.restore(blob)
  selection.removeExcluded()
  return { hash: pack.reader.index.packChecksum, uri }
}

/** The numbers of a pack's objects, if all of them are selected. */
async function selectedMembers(
  selection: ObjectSelection,
  reader: PackReader,
  slicer: TimeSlicer,
): Promise<Uint32Array | undefined> {
  const { table } = selection
  const { index } = reader
  if (index.count > selection.toSend.length) return undefined
  const members = new Uint32Array(index.count)
  for (let at = 0; at < index.count; at++) {
    members[at] = reader === table.main ? at : table.number(index.bytes, index.idAt(at))
    if (!selection.has(members[at])) return undefined
    if (at % 1024 === 0 && slicer.due) await slicer.yield()
  }
  return members
}

/**
 * The `.gitattributes` and `.gitmodules` blobs of the selected trees. With `fetch.fsckObjects`, git
 * checks them before it downloads any URI, and fails if a `.gitattributes` is missing.
 */
async function specialFilesIn(
  selection: ObjectSelection,
  slicer: TimeSlicer,
): Promise<Set<number>> {
  const { table } = selection
  const blobs = new Set<number>()
  for (const object of selection.toSend.objects) {
    if (slicer.due) await slicer.yield()
    if (!selection.has(object) || selection.type(object) !== 'tree') continue
    const tree = await table.read(object)
    if (!tree) throw table.missingError(object, 'tree')
    for (const entry = new TreeCursor(tree.data, table.format); entry.next();) {
      if (entry.type === 'blob' && isCheckedByFsck(entry.name))
        blobs.add(table.number(entry.data, entry.idAt))
    }
  }
  return blobs
}

function isCheckedByFsck(name: string): boolean {
  // Every spelling has one of these, and most names have none.
  if (!/\.g|~|[^ -~]/i.test(name)) return false
  return specialNames(name).some((found) => found === '.gitattributes' || found === '.gitmodules')
}
