import { git } from './git.js'

const [major, minor] = git('.', 'version').match(/\d+/g).map(Number)

/** Whether git's upload-pack counts `--deepen` from the wants. Older ones can cut history short. */
export const deepensFromWants = major > 2 || minor >= 55
