/// <reference types="node" preserve="true" />
export type { Packet } from '../lib/protocol/packet.js'
export { pktLine } from '../lib/protocol/pkt-line.js'
