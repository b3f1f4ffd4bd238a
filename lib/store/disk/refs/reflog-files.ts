import { appendFileSync, unlinkSync } from 'node:fs'
import { zeroId } from '../../../object/id.js'
import { encodeText } from '../../../util/text.js'
import { filtered, TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent, statOf } from '../../files.js'
import { reflogMessage, type ReflogRules } from '../../refs/reflog.js'
import type { RefChange } from '../../refs/storage.js'
import type { DiskContext } from '../context.js'
import { pruneParents, removeEmptyTree } from './loose-refs.js'

/** Appends to the reflogs of the refs that change, and removes those of the refs that go. */
export async function writeReflogFiles(
  { files, objectFormat }: DiskContext,
  dir: string,
  changes: readonly RefChange[],
  rules: ReflogRules,
): Promise<void> {
  const slicer = new TimeSlicer()
  const logs = `${dir}/logs`
  const hasLogs = statOf(logs) !== null
  const zero = zeroId(objectFormat)

  for (const { name, value } of hasLogs ? changes : []) {
    if (slicer.due) await slicer.yield()
    if (value !== null || !statOf(`${logs}/${name}`)?.isFile()) continue
    ifPresent(`${logs}/${name}`, unlinkSync)
    pruneParents(logs, name)
  }

  const mayBeLogged = await filtered(
    changes,
    slicer,
    ({ name }) => hasLogs || rules.createsLog(name),
  )
  for (const { name, value, from, to, message } of mayBeLogged) {
    if (slicer.due) await slicer.yield()
    if (value === null || (value && !to)) continue
    const path = `${logs}/${name}`
    const stats = hasLogs ? statOf(path) : null
    if (!stats?.isFile() && !rules.createsLog(name)) continue
    if (stats?.isDirectory()) removeEmptyTree(path)
    const { name: who, email, seconds, zone } = rules.signature()
    const when = `${seconds} ${zone < 0 ? '-' : '+'}${String(Math.abs(zone)).padStart(4, '0')}`
    const why = reflogMessage(message)
    const line = `${from ?? zero} ${to ?? zero} ${who} <${email}> ${when}${why && `\t${why}`}\n`
    ifPresent(path, (file) =>
      files.withParentFolder(path, () => appendFileSync(file, encodeText(line))),
    )
    if (!stats?.isFile()) files.applySharedMode(path)
  }
}
