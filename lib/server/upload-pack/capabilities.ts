// What a fetching client is offered, from the options and the repository's settings.
import type { UploadSession, WantPolicy } from './options.js'

/** An id may be wanted if a visible ref holds it, or if any of these allows it. */
export function wantPolicies({ options, config }: UploadSession): WantPolicy[] {
  if (options.allowWants) return [options.allowWants]
  const policies: WantPolicy[] = []
  const any = config.getBoolean('uploadpack.allowAnySHA1InWant')
  if (any) policies.push('any')
  if (config.getBoolean('uploadpack.allowTipSHA1InWant')) policies.push('tip')
  // A partial clone comes back for objects by id.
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
  const tellsUnborn = (session.config.get('lsrefs.unborn') ?? 'advertise') === 'advertise'
  const features = [
    'shallow',
    'wait-for-done',
    allowsFilter(session) && 'filter',
    allowsRefInWant(session) && 'ref-in-want',
  ]
  return [
    tellsUnborn ? 'ls-refs=unborn' : 'ls-refs',
    `fetch=${features.filter(Boolean).join(' ')}`,
    'server-option',
    ...session.commonCapabilities,
  ]
}
