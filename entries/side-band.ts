/// <reference types="node" preserve="true" />
export { type Band, sideBand } from '../lib/wire/side-band.js'
