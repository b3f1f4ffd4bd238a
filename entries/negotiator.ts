/// <reference types="node" preserve="true" />
export {
  negotiator,
  type NegotiatorOptions,
  type NegotiatorStream,
} from '../lib/client/negotiator.js'
