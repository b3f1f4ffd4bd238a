// Which commands the options and the repository's settings forbid. Reasons are git's, where it has one.
import { isWellFormedName, type Ref } from '../../object/ref.js'
import { isAncestor } from '../../revwalk/ancestry.js'
import type { Quarantine } from '../../store/repository.js'
import type { CommandResults } from './command-results.js'
import type { ReceivedCommand, ReceiveSession } from './options.js'

/** The checks that need no object. Gives the refs that the commands name, as they are now. */
export async function checkRefNames(
  session: ReceiveSession,
  results: CommandResults,
): Promise<Map<string, Ref>> {
  const { repo, refs, config } = session
  const names = new Set<string>()
  const delegated = config.getAll('receive.procReceiveRefs')
  await results.check((command) => {
    const { name, to } = command
    if (!name.startsWith('refs/') || !isWellFormedName(name)) return 'funny refname'
    if (to !== null && !name.includes('/', 'refs/'.length)) return 'funny refname'
    if (names.has(name)) return 'multiple updates for this ref'
    names.add(name)
    const isDelegated = delegated.some((rule) => delegates(rule, command))
    return isDelegated ? 'the proc-receive hook is not supported' : undefined
  })

  const current = new Map<string, Ref>()
  for await (const ref of repo.refs.list([...names]))
    if (names.has(ref.name)) current.set(ref.name, ref)
  await results.check(async ({ name, from, to }) => {
    const ref = current.get(name)
    const isShown = ref
      ? await refs.isAdvertised(ref)
      : await refs.passesFilters({ name, hash: to ?? from ?? '', commit: null })
    if (!isShown) return `deny ${to === null ? 'deleting' : 'updating'} a hidden ref`
    // The swap itself checks again. This lets the rules and the hooks believe `from`.
    return from === (ref?.hash ?? null) ? undefined : 'the ref has moved; fetch and try again'
  })
  return current
}

/** Whether a `receive.procReceiveRefs` rule such as `ad:refs/for` takes a command from us. */
function delegates(rule: string, { name, from, to }: ReceivedCommand): boolean {
  const [, modifiers = 'amd', prefix = ''] = /^(?:([^:]*):)?(.*?)\/*$/s.exec(rule) ?? []
  const kind = from === null ? 'a' : to === null ? 'd' : 'm'
  if (/[amd]/.test(modifiers) && !modifiers.includes(kind)) return false
  return `${name}/`.startsWith(`${prefix}/`) !== modifiers.includes('!')
}

export async function checkDenyRules(
  session: ReceiveSession,
  results: CommandResults,
  quarantine: Quarantine,
  current: ReadonlyMap<string, Ref>,
): Promise<void> {
  const { repo, options, config, walkOptions } = session
  const checkedOut = await repo.refs.checkedOut()
  const deletes = results.accepted.some(({ to }) => to === null)
  const head = deletes ? await repo.refs.target('HEAD') : null
  const keepsBranches =
    options.allowBranchDeletes === false || config.getBoolean('receive.denyDeletes')
  const keepsHistory = config.getBoolean('receive.denyNonFastForwards')

  await results.check(async (command) => {
    const { from, to } = command
    const name = current.get(command.name)?.target ?? command.name
    const isBranch = name.startsWith('refs/heads/')
    if (checkedOut.has(name) && deniesCheckedOut(session, name)) {
      return 'branch is currently checked out'
    }
    if (to === null) {
      if (options.allowDeletes === false || (isBranch && keepsBranches))
        return 'deletion prohibited'
      const isCurrent = name === head || checkedOut.has(name)
      const isDenied =
        isCurrent && denies(session, 'denyDeleteCurrent', 'deleting the current branch')
      return isDenied ? 'deletion of the current branch prohibited' : undefined
    }
    if (from === null) return options.allowCreates === false ? 'creation prohibited' : undefined
    const mayRewind = options.allowNonFastForwards !== false && !(isBranch && keepsHistory)
    if (mayRewind || from === to || (await isAncestor(quarantine, from, to, walkOptions)))
      return undefined
    return 'non-fast-forward'
  })
}

function deniesCheckedOut(session: ReceiveSession, name: string): boolean {
  const { allowCheckedOut } = session.options
  if (allowCheckedOut !== undefined) return !allowCheckedOut
  return denies(session, 'denyCurrentBranch', `updating the checked-out branch ${name}`)
}

/** Reads a setting that is `refuse` by default. With no work tree to update, so is `updateInstead`. */
function denies({ config, sideBand }: ReceiveSession, setting: string, deed: string): boolean {
  const key = `receive.${setting}`
  const value = config.get(key)?.toLowerCase() ?? 'refuse'
  if (value === 'warn') sideBand.progress(`warning: ${deed}\n`)
  if (value === 'warn' || value === 'ignore') return false
  return value === 'refuse' || value === 'updateinstead' || config.getBoolean(key) === true
}
