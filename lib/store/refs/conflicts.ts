import type { RefView } from './storage.js'

/** Keeps `refs/heads/a` and `refs/heads/a/b` from existing together, through one transaction. */
export class NameConflicts {
  readonly #created = new Set<string>()
  /** What is stored at and under each folder met so far. New refs tend to share a few. */
  readonly #folders = new Map<string, { isRef: boolean; isEmpty: boolean }>()

  constructor(
    private readonly view: RefView,
    private readonly deleted: ReadonlySet<string>,
  ) {}

  /** Takes a new ref's name, or says why it cannot be had. Names must come in byte order. */
  async claim(name: string): Promise<string | undefined> {
    const rival = await this.#rivalOf(name)
    if (rival) return `'${rival}' exists; cannot create '${name}'`
    this.#created.add(name)
    return undefined
  }

  async #rivalOf(name: string): Promise<string | undefined> {
    let isVacant = false
    for (const folder of parentsOf(name)) {
      if (this.#created.has(folder)) return folder
      if (isVacant) continue
      const { isRef, isEmpty } = this.#folders.get(folder) ?? (await this.#look(folder))
      if (isRef) return folder
      isVacant = isEmpty
    }
    return isVacant ? undefined : this.#firstUnder(name)
  }

  async #look(folder: string): Promise<{ isRef: boolean; isEmpty: boolean }> {
    const isRef = !this.deleted.has(folder) && (await this.view.read(folder)) !== null
    // Looking into a folder can cost more than it saves a lone ref.
    const isEmpty = this.#created.size > 0 && !(await this.#firstUnder(folder))
    const found = { isRef, isEmpty }
    if (this.#created.size > 0) this.#folders.set(folder, found)
    return found
  }

  async #firstUnder(folder: string): Promise<string | undefined> {
    for await (const batch of this.view.scan(`${folder}/`)) {
      const found = batch.find(({ name, value }) => value && !this.deleted.has(name))
      if (found) return found.name
    }
    return undefined
  }
}

/** `refs/heads` and `refs/heads/a`, for `refs/heads/a/b`. */
export function parentsOf(name: string): string[] {
  const parents = []
  for (let end = name.indexOf('/', 'refs/'.length); end > 0; end = name.indexOf('/', end + 1)) {
    parents.push(name.slice(0, end))
  }
  return parents
}
