import { GitError } from '../errors.js'
import { isZeroId, type ObjectFormat } from '../object/id.js'
import { type Command, isRefName, type Status } from '../object/ref.js'
import { checkId } from '../protocol/packet.js'

/** Checks the caller's commands, and decides those whose outcome follows from the advertisement. */
export function partitionCommands(
  commands: readonly Command[],
  advertised: ReadonlyMap<string, string>,
  { objectFormat, atomic }: { objectFormat: ObjectFormat; atomic: boolean },
): { toSend: Required<Command>[]; settled: Status[] } {
  const idOf = (what: string, id: string | null): string | null => {
    const checked = id === null ? null : checkId(what, id, objectFormat)
    return checked === null || isZeroId(checked) ? null : checked
  }
  const toSend: Required<Command>[] = []
  const settled: Status[] = []
  const names = new Set<string>()
  for (const command of commands) {
    const { name } = command
    if (typeof name !== 'string' || name === 'HEAD' || !isRefName(name)) {
      throw new GitError(
        'INVALID_ARGUMENT',
        `cannot push to '${name}'; give a full ref name such as refs/heads/main`,
      )
    }
    if (names.has(name))
      throw new GitError('INVALID_ARGUMENT', `more than one command names ${name}`)
    names.add(name)

    const current = advertised.get(name)
    const to = idOf(`${name}'s 'to'`, command.to)
    const from =
      command.from === undefined ? (current ?? null) : idOf(`${name}'s 'from'`, command.from)
    // Checked here, because git's server deletes a ref without this check if it lacks `from`.
    if (current !== undefined && from !== current)
      settled.push({ name, ok: false, reason: 'stale info' })
    else if (to === current) settled.push({ name, ok: true })
    else toSend.push({ name, from, to })
  }

  if (!atomic || settled.every((status) => status.ok)) return { toSend, settled }
  const dropped = toSend.map(({ name }) => ({ name, ok: false, reason: 'atomic push failed' }))
  return { toSend: [], settled: [...settled, ...dropped] }
}
