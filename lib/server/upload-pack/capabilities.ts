// The capabilities that upload-pack advertises. See gitprotocol-capabilities(5), and
// gitprotocol-v2(5), "Capabilities".
// To add one, see "How to add a capability" in docs/architecture.md.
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
