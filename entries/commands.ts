/// <reference types="node" preserve="true" />
export { commands, type CommandsOptions, type CommandsStream } from '../lib/client/commands.js'
