/** A shorter header or cookie value is no secret, and hiding it would garble ordinary words. */
const SHORTEST_GUESS = 6

/** What we have sent in confidence, so that a server that repeats it does not put it in a message. */
export class Secrets {
  readonly #texts = new Set<string>()

  add(text: string | undefined): void {
    if (text) this.#texts.add(text)
  }

  /** For text that may hold a secret: a header, a list of cookies or a query. */
  suspect(text: string): void {
    for (const part of text.split(/[\s;&=/]+/)) if (part.length >= SHORTEST_GUESS) this.add(part)
  }

  hide(text: string): string {
    const longestFirst = [...this.#texts].sort((a, b) => b.length - a.length)
    return longestFirst.reduce((rest, secret) => rest.replaceAll(secret, '***'), text)
  }
}
