// Settings whose value is a path. See git-config(1), "Values", under "pathname".
import { resolve } from 'node:path'
import { statOf } from '../files.js'
import { expandHome } from './includes.js'

const OPTIONAL = ':(optional)'

/**
 * The path that a setting's value names, with `~` expanded. Undefined if the setting is unset, or
 * if it starts with `:(optional)` and the path does not exist. A relative path is looked for in
 * `cwd`, and stays relative.
 */
export function parsePath(value: string | undefined, cwd = '.'): string | undefined {
  if (!value?.startsWith(OPTIONAL)) return value && expandHome(value)
  const path = expandHome(value.slice(OPTIONAL.length))
  return path && statOf(resolve(cwd, path)) ? path : undefined
}
