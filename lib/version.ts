export const version = '0.1.0'

/** How we name ourselves to peers. */
export const agent = `git-duplex/${version}`
