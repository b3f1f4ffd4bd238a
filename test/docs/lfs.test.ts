import { join } from 'node:path'
import { idsOf, objectOf, storedIds } from '../lfs/support.js'
import { testExamples } from '../support/examples.js'

testExamples('docs/lfs.md', {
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
