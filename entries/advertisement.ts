/// <reference types="node" preserve="true" />
export {
  advertisement,
  type AdvertisementOptions,
  type AdvertisementStream,
} from '../lib/client/advertisement.js'
