// A plain mirror: `fetching.pack` piped into `pushing.pack`.
import { ignore } from '../../util/callbacks.js'
import { awaitReportWithAdvice, startPush } from '../push-session.js'
import { runClient } from '../run-client.js'
import { fetchSource, type MirrorJob, type Transfer } from './fetch-source.js'
import { commandsFor } from './ref-map.js'
import { atSide, sideError, type SideName } from './sides.js'

export async function mirrorByPipe(job: MirrorJob): Promise<Transfer> {
  const { source, destination, options } = job
  const shallow: string[] = []
  const session = await atSide('destination', () =>
    startPush(destination.url, destination.options, { shallow }),
  )
  const { client: pushing, finished: pushed, refs } = session
  const { fetching, plan } = fetchSource(job, { refs, server: pushing.server }, { allowThin: true })

  // The failure of either side also fails the other, so the first one is the cause.
  let failed: SideName | undefined
  for (const stream of [fetching, fetching.pack]) stream.on('error', () => (failed ??= 'source'))
  pushing.on('error', () => (failed ??= 'destination'))

  function send(pack: NodeJS.ReadableStream): Promise<void> {
    for (const id of fetching.shallow) shallow.push(id)
    if (!options.dryRun) for (const command of commandsFor(plan)) pushing.commands.write(command)
    pushing.commands.end()
    pack.pipe(pushing.pack)
    return pushed
  }
  async function checkAndSend(): Promise<void> {
    const { withCheckedPack } = await import('../checked-pack.js')
    const { signal, limits, threads } = source.options
    const settings = { ...plan.fsck, signal, limits, threads }
    await withCheckedPack(fetching.pack, fetching.server.objectFormat, settings, (pack) =>
      send(pack.on('error', (error: Error) => pushing.destroy(error))),
    )
  }
  function stopPush(error: unknown): void {
    failed ??= 'source'
    pushing.destroy(error as Error)
  }

  let sending: Promise<void> | undefined
  // The source's shallow commits are known only once its pack begins.
  fetching.pack.once('readable', () => {
    sending = (plan.fsck.strict ? checkAndSend() : send(fetching.pack)).catch(stopPush)
  })
  try {
    const fetched = runClient(fetching, source.url, source.options)
    fetched.catch(stopPush)
    return { report: await awaitReportWithAdvice(session, Promise.all([fetched, pushed])), ...plan }
  } catch (error) {
    throw sideError(failed ?? 'destination', error)
  } finally {
    fetching.destroy()
    pushing.destroy()
    await sending?.catch(ignore)
  }
}
