// Rejects commands that the options or the `receive.*` settings forbid. See git-config(1).
// The reasons are worded as in git, where git has the same rule.
import { isWellFormedName, type Ref } from '../../object/ref.js'
import { isAncestor } from '../../revwalk/ancestry.js'
import type { Quarantine } from '../../store/repository.js'
import type { CommandResults } from './command-results.js'
import type { ReceivedCommand, ReceiveSession } from './options.js'

/**
 * Rejects commands whose ref is malformed, repeated, hidden or not at the expected old id. Returns
 * the current values of the refs that the commands name.
 */
export async function checkRefs(
  session: ReceiveSession,
  results: CommandResults,
): Promise<Map<string, Ref>> {
  const { repo, refs, config } = session
  const names = new Set<string>()
  const procReceiveRules = config.getAll('receive.procReceiveRefs')
  await results.check((command) => {
    const { name, to } = command
    if (!name.startsWith('refs/') || !isWellFormedName(name)) return 'funny refname'
    if (to !== null && !name.includes('/', 'refs/'.length)) return 'funny refname'
    if (names.has(name)) return 'multiple updates for this ref'
    names.add(name)
    const needsProcReceive = procReceiveRules.some((rule) => matchesProcReceiveRule(rule, command))
    return needsProcReceive ? 'the proc-receive hook is not supported' : undefined
  })

  const current = new Map<string, Ref>()
  for await (const ref of repo.refs.list([...names]))
    if (names.has(ref.name)) current.set(ref.name, ref)
  await results.check(async ({ name, from, to }) => {
    const ref = current.get(name)
    const isVisible = ref
      ? await refs.isAdvertised(ref)
      : await refs.passesFilters({ name, hash: to ?? from ?? '', commit: null })
    if (!isVisible) return `deny ${to === null ? 'deleting' : 'updating'} a hidden ref`
    // The ref update checks this again, atomically. Here it lets rules and hooks rely on `from`.
    return from === (ref?.hash ?? null) ? undefined : 'the ref has moved; fetch and try again'
  })
  return current
}

/** Whether a `receive.procReceiveRefs` rule, such as `ad:refs/for`, matches a command. */
function matchesProcReceiveRule(rule: string, { name, from, to }: ReceivedCommand): boolean {
  const [, modifiers = 'amd', prefix = ''] = /^(?:([^:]*):)?(.*?)\/*$/s.exec(rule) ?? []
  const kind = from === null ? 'a' : to === null ? 'd' : 'm'
  if (/[amd]/.test(modifiers) && !modifiers.includes(kind)) return false
  return `${name}/`.startsWith(`${prefix}/`) !== modifiers.includes('!')
}

/** Rejects forbidden creations, deletions, non-fast-forwards and updates of checked-out branches. */
export async function checkDenyRules(
  session: ReceiveSession,
  results: CommandResults,
  quarantine: Quarantine,
  current: ReadonlyMap<string, Ref>,
): Promise<void> {
  const { repo, options, config, walkOptions } = session
  const checkedOut = await repo.refs.checkedOut()
  const hasDeletes = results.accepted.some(({ to }) => to === null)
  const head = hasDeletes ? await repo.refs.target('HEAD') : null
  const deniesBranchDeletes =
    options.allowBranchDeletes === false || config.getBoolean('receive.denyDeletes')
  const deniesBranchRewinds = config.getBoolean('receive.denyNonFastForwards')
  const isBranch = (name: string): boolean => name.startsWith('refs/heads/')

  function checkDelete(name: string): string | undefined {
    if (options.allowDeletes === false || (isBranch(name) && deniesBranchDeletes)) {
      return 'deletion prohibited'
    }
    const isCurrent = name === head || checkedOut.has(name)
    const isDenied =
      isCurrent && denies(session, 'denyDeleteCurrent', 'deleting the current branch')
    return isDenied ? 'deletion of the current branch prohibited' : undefined
  }

  await results.check(async (command) => {
    const { from, to } = command
    const name = current.get(command.name)?.target ?? command.name
    if (checkedOut.has(name) && deniesCheckedOut(session, name)) {
      return 'branch is currently checked out'
    }
    if (to === null) return checkDelete(name)
    if (from === null) return options.allowCreates === false ? 'creation prohibited' : undefined
    const mayRewind =
      options.allowNonFastForwards !== false && !(isBranch(name) && deniesBranchRewinds)
    if (mayRewind || from === to) return undefined
    return (await isAncestor(quarantine, from, to, walkOptions)) ? undefined : 'non-fast-forward'
  })
}

function deniesCheckedOut(session: ReceiveSession, name: string): boolean {
  const { allowCheckedOut } = session.options
  if (allowCheckedOut !== undefined) return !allowCheckedOut
  return denies(session, 'denyCurrentBranch', `updating the checked-out branch ${name}`)
}

/**
 * Whether a `receive.deny*` setting refuses the action, as it does by default. `updateInstead` also
 * refuses, because this library never updates a work tree.
 */
function denies({ config, sideBand }: ReceiveSession, setting: string, action: string): boolean {
  const key = `receive.${setting}`
  const value = config.get(key)?.toLowerCase() ?? 'refuse'
  if (value === 'warn') sideBand.progress(`warning: ${action}\n`)
  if (value === 'warn' || value === 'ignore') return false
  return value === 'refuse' || value === 'updateinstead' || config.getBoolean(key) === true
}
