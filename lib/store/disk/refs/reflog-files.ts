// Reflogs in the files backend. See git-update-ref(1), "LOGGING UPDATES".
import { appendFileSync, unlinkSync } from 'node:fs'
import { zeroId } from '../../../object/id.js'
import { encodeText } from '../../../util/text.js'
import { filtered, TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent, statOf } from '../../files.js'
import { reflogMessage, type ReflogRules, type Signature } from '../../refs/reflog.js'
import type { RefChange } from '../../refs/storage.js'
import type { DiskContext } from '../context.js'
import { pruneParents, removeEmptyTree } from './loose-refs.js'

/** Appends to the reflogs of changed refs, and removes the reflogs of deleted refs. */
export async function writeReflogFiles(
  { files, objectFormat }: DiskContext,
  dir: string,
  changes: readonly RefChange[],
  rules: ReflogRules,
): Promise<void> {
  const slicer = new TimeSlicer()
  const logs = `${dir}/logs`
  const hasLogs = statOf(logs) !== null
  if (hasLogs) await removeDeletedLogs(logs, changes, slicer)

  const mayBeLogged = await filtered(
    changes,
    slicer,
    ({ name }) => hasLogs || rules.createsLog(name),
  )
  for (const change of mayBeLogged) {
    const { name, value, to } = change
    if (slicer.due) await slicer.yield()
    const isDanglingSymref = value && !to
    if (value === null || isDanglingSymref) continue
    const path = `${logs}/${name}`
    const stats = hasLogs ? statOf(path) : null
    const isNew = !stats?.isFile()
    if (isNew && !rules.createsLog(name)) continue
    if (stats?.isDirectory()) removeEmptyTree(path)
    const line = formatEntry(change, rules.signature(), zeroId(objectFormat))
    ifPresent(path, (file) =>
      files.withParentFolder(path, () => appendFileSync(file, encodeText(line))),
    )
    if (isNew) files.applySharedMode(path)
  }
}

async function removeDeletedLogs(
  logs: string,
  changes: readonly RefChange[],
  slicer: TimeSlicer,
): Promise<void> {
  for (const { name, value } of changes) {
    if (slicer.due) await slicer.yield()
    if (value !== null || !statOf(`${logs}/${name}`)?.isFile()) continue
    ifPresent(`${logs}/${name}`, unlinkSync)
    pruneParents(logs, name)
  }
}

function formatEntry({ from, to, message }: RefChange, signature: Signature, zero: string): string {
  const { name, email, seconds, zone } = signature
  const time = `${seconds} ${zone < 0 ? '-' : '+'}${String(Math.abs(zone)).padStart(4, '0')}`
  const text = reflogMessage(message)
  return `${from ?? zero} ${to ?? zero} ${name} <${email}> ${time}${text && `\t${text}`}\n`
}
