import test from 'tape'
import { displayUrl, parseUrl, redact } from '../../lib/transport/url.js'

test('URLs and paths are parsed as git parses them', async (t) => {
  for (const [typed, ...expected] of [
    ['host:path', 'ssh', undefined, 'host', undefined, 'path'],
    ['user@host:~user/path', 'ssh', 'user', 'host', undefined, '~user/path'],
    ['host:/a b/%20', 'ssh', undefined, 'host', undefined, '/a b/%20'],
    ['ssh://host:2222/path', 'ssh', undefined, 'host', 2222, '/path'],
    ['ssh://me%40corp@host:/~you/a%20b', 'ssh', 'me@corp', 'host', undefined, '~you/a b'],
    ['git+ssh://git@[::1]:22/path/', 'ssh', 'git', '::1', 22, '/path/'],
    ['[::1]:path', 'ssh', undefined, '::1', undefined, 'path'],
    ['user@[::1]:a:b', 'ssh', 'user', '::1', undefined, 'a:b'],
    ['[user@host:2222]:path', 'ssh', 'user', 'host', 2222, 'path'],
    ['git://[::1]/caf%C3%A9', 'git', undefined, '::1', undefined, '/café'],
    ['HTTPS://user:token@host/x', 'https', 'user', 'host', undefined, '/x'],
    ['file:///a%20b', 'file', undefined, '', undefined, '/a b'],
    ['./a:b', 'file', undefined, '', undefined, './a:b'],
    ['../100%25', 'file', undefined, '', undefined, '../100%25'],
  ]) {
    const { scheme, user, host, port, path } = parseUrl(typed)
    t.deepEqual([scheme, user, host, port, path], expected, typed)
  }
})

test('a URL that ssh could read as an option or a command is refused', async (t) => {
  for (const typed of [
    '',
    '-oProxyCommand=x:path',
    'ssh://-oProxyCommand=x/path',
    'ssh://%2dx/p',
    'ssh://-u@host/p',
    '[-x]:p',
    'host:-path',
    'ssh://a`id`/p',
    'git://a%0ab/p',
    'ssh://host',
    'ssh://host:99999/p',
  ]) {
    t.throws(() => parseUrl(typed), { code: 'INVALID_URL' }, typed)
  }
})

test('secrets are taken out of URLs, and nothing else is', async (t) => {
  t.equal(redact('https://user:p@ss@host/a@b'), 'https://host/a@b')
  t.equal(redact('https://token@host/x'), 'https://host/x')
  t.equal(redact('https://user:pa/ss@host/x'), 'https://host/x')
  t.equal(redact('ssh://git:secret@host/x'), 'ssh://git@host/x')
  t.equal(displayUrl('https://host/x?token=1'), 'https://host/x')
  for (const plain of [
    'git@host:x',
    'https://host:8080/a@b',
    'http://[::1]:80/a@b',
    'file:///a:b@c',
  ])
    t.equal(redact(plain), plain)
})
