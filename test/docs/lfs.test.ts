import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { commitFiles, idsOf, objectOf, storedIds } from '../lfs/support.js'
import { testCommands, testExamples } from '../support/examples.js'

const before = ({ cwd }) => commitFiles(join(cwd, 'project.git'), { 'model.bin': 'weights' })
const checkBackup = (t, { cwd }) => t.same(storedIds(join(cwd, 'backup.git')), idsOf('weights'))

testExamples('docs/lfs.md', {
  'a mirror copies the objects': {
    before,
    prints: /^refs\/heads\/main copied/,
    check: checkBackup,
  },
  'a file is read through its pointer': { before, prints: /^weights\n$/ },
  'a server takes an upload only with the token': {
    env: { PUSH_TOKEN: 'secret' },
    ports: [8080],
    async request(t, { cwd, hosts }) {
      const url = `http://${hosts[0]}/project.git/info/lfs/objects/${objectOf('data').oid}/4`
      const upload = async (headers) =>
        (await fetch(url, { method: 'PUT', body: 'data', headers })).status
      t.equal(await upload({}), 401)
      t.equal(await upload({ authorization: `Basic ${btoa('me:secret')}` }), 200)
      t.same(storedIds(join(cwd, 'repos/project.git')), idsOf('data'))
    },
  },
})

testCommands('docs/lfs.md', 'the commands carry an object from copy to copy', {
  before,
  prints: /created refs\/heads\/main/,
  check(t, context) {
    checkBackup(t, context)
    t.equal(readFileSync(join(context.cwd, 'files/model.bin'), 'utf8'), 'weights')
  },
})
