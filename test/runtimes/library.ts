// A program that uses the library:  library.js FROM_URL FOLDER TO_URL
import './count-jobs.js'
import { clone, push } from '../../index.js'

const [from, dir, to] = process.argv.slice(2)
const repo = await clone(from, dir, { mirror: true })
await push(repo, to, { refspecs: ['refs/*:refs/*'] })
await repo.close()
