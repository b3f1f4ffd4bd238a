/// <reference types="node" preserve="true" />
export { sendPack, type SendPackOptions, type SendPackStream } from '../lib/client/send-pack.js'
