/// <reference types="node" preserve="true" />
export { type Band, sideBand } from '../lib/protocol/side-band.js'
