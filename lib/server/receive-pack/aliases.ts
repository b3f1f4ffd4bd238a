// Handles a push that updates both a symbolic ref and its target.
import type { Ref } from '../../object/ref.js'
import type { CommandResults } from './command-results.js'
import type { ReceivedCommand, ReceiveSession } from './options.js'

/** Treats two such commands as one update if their ids match, and rejects both if they differ. */
export async function checkAliases(
  session: ReceiveSession,
  results: CommandResults,
  commands: readonly ReceivedCommand[],
  current: ReadonlyMap<string, Ref>,
): Promise<void> {
  if (commands.length < 2) return
  const { accepted } = results
  // A symbolic ref to an unborn branch is not among the current refs.
  const created = accepted.filter(({ from }) => from === null).map(({ name }) => name)
  const targets = new Map(await session.repo.refs.targets?.(created))
  for (const { name, target } of current.values()) if (target) targets.set(name, target)
  if (targets.size === 0) return

  const targetNames = new Set(targets.values())
  const direct = new Map<string | undefined, ReceivedCommand>(
    commands.filter(({ name }) => targetNames.has(name)).map((command) => [command.name, command]),
  )
  for (const alias of accepted) {
    const target = direct.get(targets.get(alias.name))
    if (!target) continue
    if (alias.from === target.from && alias.to === target.to) {
      results.addAlias(alias, target)
      continue
    }
    session.sideBand.progress(
      `error: '${alias.name}' is a symbolic ref to '${target.name}'; push the same id to both\n`,
    )
    for (const command of [alias, target]) results.reject(command, 'inconsistent aliased update')
  }
}
