// One piece of work on refs, as a process of its own:  refs-task.js TASK DIR [ARGUMENTS]
import { openRepository } from '../../lib/store/disk/open.js'

const [task, dir, ...args] = process.argv.slice(2)
const repo = await openRepository(dir)

const tasks = {
  async create(count, to) {
    const commands = Array.from({ length: Number(count) }, (_, n) => ({
      name: `refs/changes/${n % 100}/${n}/1`,
      from: null,
      to,
    }))
    return (await repo.refs.update(commands)).every(({ ok }) => ok)
  },
  async list() {
    let text = ''
    for await (const { hash, name } of repo.refs.list()) {
      if ((text += `${hash} ${name}\n`).length < 65_536) continue
      process.stdout.write(text)
      text = ''
    }
    process.stdout.write(text)
    return true
  },
  get: async (name) => (await repo.refs.get(name)) !== null,
  remove: async (name) => (await repo.refs.update([{ name, to: null }]))[0].ok,
}

process.exitCode = (await tasks[task](...args)) ? 0 : 1
await repo.close()
