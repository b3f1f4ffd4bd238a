/// <reference types="node" preserve="true" />
export { fetchPack, type FetchPackOptions, type FetchPackStream } from '../lib/client/fetch-pack.js'
