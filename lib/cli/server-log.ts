// The log of `serve`, on standard error.
import type { RequestOutcome } from '../server/dispatcher-options.js'
import { printToStderr } from './output.js'

export interface ServerLog {
  /** Logs how a request ended. It uses no header and no query, since they can hold secrets. */
  request: (outcome: RequestOutcome) => void
  notice: (message: string) => void
}

const text: ServerLog = {
  request({ access, error, milliseconds }) {
    const { address = '-', service, name, lfs } = access
    const result = error ? `${error.code} ${JSON.stringify(error.message)}` : 'ok'
    const time = new Date().toISOString()
    printToStderr(
      `${time} ${address} ${lfs ? `lfs-${lfs}` : service} ${JSON.stringify(name)} ${Math.round(milliseconds)}ms ${result}`,
    )
  },
  notice: printToStderr,
}

const json: ServerLog = {
  request({ access: { address, service, name, version, lfs }, error, milliseconds }) {
    printJson({
      event: 'request',
      address,
      service,
      name,
      version,
      lfs,
      milliseconds: Math.round(milliseconds),
      ok: !error,
      error: error && { code: error.code, message: error.message },
    })
  },
  notice: (message) => printJson({ event: 'notice', message }),
}

export const serverLogs = { text, json }

/** Prints only ASCII. `JSON.stringify` alone leaves some control characters and line separators. */
function printJson(fields: object): void {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
  const line = JSON.stringify({ time: new Date().toISOString(), ...fields })
  printToStderr(line.replace(/[^ -~]/g, escape))
}
