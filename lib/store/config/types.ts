/** Git's settings. Keys are `section.name` or `section.subsection.name`; the last value wins. */
export interface Config {
  /**
   * Returns a key's last value, or undefined if it is unset. A key without `=` has the value ''.
   */
  get(key: string): string | undefined
  /** Returns all of a key's values, in the order read. */
  getAll(key: string): string[]
  /** Returns a boolean in any of git's spellings. Throws `INVALID_CONFIG` for other text. */
  getBoolean(key: string): boolean | undefined
  /**
   * Returns an integer, applying git's k, m and g suffixes. Throws `INVALID_CONFIG` for other text.
   */
  getNumber(key: string): number | undefined
  /**
   * Returns every setting in the order read. Section and name are in lower case. A key without `=`
   * has the value null.
   */
  entries(): readonly {
    /** The full key, such as `remote.origin.url`. */
    key: string
    /** The key's value. */
    value: string | null
  }[]
  /**
   * Replaces keys' values in the repository's own config, in one write. An empty array unsets a
   * key. Throws `INVALID_CONFIG` for a malformed key or value, and `LOCKED` if another writer holds
   * the lock.
   *
   * @example
   * await repo.config.set({ 'remote.origin.url': url, 'remote.origin.mirror': [] })
   */
  set(values: Readonly<Record<string, string | readonly string[]>>): Promise<void>
}
