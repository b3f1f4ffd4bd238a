import type { CommandModule } from './context.js'

/** Each command is loaded only when it is used. */
export const commandTable = new Map<string, () => Promise<CommandModule>>([
  ['bundle', () => import('./commands/bundle.js')],
  ['clone', () => import('./commands/clone.js')],
  ['compact', () => import('./commands/compact.js')],
  ['fetch', () => import('./commands/fetch.js')],
  ['fetch-pack', () => import('./commands/fetch-pack.js')],
  ['index-pack', () => import('./commands/index-pack.js')],
  ['ls-remote', () => import('./commands/ls-remote.js')],
  ['mirror', () => import('./commands/mirror.js')],
  ['pack-objects', () => import('./commands/pack-objects.js')],
  ['push', () => import('./commands/push.js')],
  ['receive-pack', () => import('./commands/receive-pack.js')],
  ['rename-branch', () => import('./commands/rename-branch.js')],
  ['serve', () => import('./commands/serve.js')],
  ['upload-pack', () => import('./commands/upload-pack.js')],
])
