/// <reference types="node" preserve="true" />
export type { Packet } from '../lib/wire/packet.js'
export { pktLine } from '../lib/wire/pkt-line.js'
