// The capabilities that upload-pack advertises. See gitprotocol-capabilities(5), and
// gitprotocol-v2(5), "Capabilities".
//
// To add a fetch capability:
// 1. List it in `capabilitiesV0`, `capabilitiesV2` or both. If it is optional, add the option to
//    options.ts, and a function like `allowsFilter` here.
// 2. Parse it in protocol/fetch-request.ts. Version 0 capabilities arrive in `request.flags` with
//    no change. A version 2 flag must be added to `fetchFlags`, and a new line to the parser.
// 3. Act on it in fetch-handler.ts (`include-tag` is an example), or in fetch-v0.ts or fetch-v2.ts
//    if it changes the response. If it is optional, refuse it in want-policy.ts when it is off.
// 4. Test it against git in test/server/, and list it in docs/capabilities.md.
// A new version 2 command goes in `serveCommand` (upload-pack.ts). For a push capability, see
// ../receive-pack/advertise.ts.
import type { UploadSession, WantPolicy } from './options.js'

/** Returns the policies that can each allow a want that is not the id of a visible ref. */
export function wantPolicies({ options, config }: UploadSession): WantPolicy[] {
  if (options.allowWants) return [options.allowWants]
  const policies: WantPolicy[] = []
  const any = config.getBoolean('uploadpack.allowAnySHA1InWant')
  if (any) policies.push('any')
  if (config.getBoolean('uploadpack.allowTipSHA1InWant')) policies.push('tip')
  // A partial clone later fetches its missing objects by id.
  if (config.getBoolean('uploadpack.allowReachableSHA1InWant') ?? options.allowFilter) {
    policies.push('reachable')
  }
  return policies
}

export function allowsFilter({ options, config }: UploadSession): boolean {
  return options.allowFilter ?? config.getBoolean('uploadpack.allowFilter') ?? false
}

export function allowsRefInWant({ options, config }: UploadSession): boolean {
  return options.allowRefInWant ?? config.getBoolean('uploadpack.allowRefInWant') ?? false
}

export function allowsPackfileUris({ options, repo }: UploadSession): boolean {
  return Boolean(options.packfileUris) && repo.objects.downloadablePack !== undefined
}

export function allowsSidebandAll(session: UploadSession): boolean {
  const { options, config } = session
  if (allowsPackfileUris(session)) return true
  return options.allowSidebandAll ?? config.getBoolean('uploadpack.allowSidebandAll') ?? false
}

export function capabilitiesV0(session: UploadSession): string[] {
  const policies = wantPolicies(session).filter((policy) => policy !== 'advertised')
  return [
    ...['multi_ack', 'thin-pack', 'side-band', 'side-band-64k', 'ofs-delta', 'shallow'],
    ...['deepen-since', 'deepen-not', 'deepen-relative', 'no-progress', 'include-tag'],
    'multi_ack_detailed',
    policies.some((policy) => policy !== 'reachable') && 'allow-tip-sha1-in-want',
    policies.some((policy) => policy !== 'tip') && 'allow-reachable-sha1-in-want',
    session.options.stateless && 'no-done',
    allowsFilter(session) && 'filter',
    ...session.commonCapabilities,
  ].filter((name) => typeof name === 'string')
}

export function capabilitiesV2(session: UploadSession): string[] {
  const advertisesUnborn = (session.config.get('lsrefs.unborn') ?? 'advertise') === 'advertise'
  const features = [
    'shallow',
    'wait-for-done',
    allowsFilter(session) && 'filter',
    allowsRefInWant(session) && 'ref-in-want',
    allowsSidebandAll(session) && 'sideband-all',
    allowsPackfileUris(session) && 'packfile-uris',
  ]
  return [
    advertisesUnborn ? 'ls-refs=unborn' : 'ls-refs',
    `fetch=${features.filter(Boolean).join(' ')}`,
    'server-option',
    ...session.commonCapabilities,
  ]
}
