import { within } from '../../../concurrency/patience.js'
import type { UrlPattern } from '../../../config/url-pattern.js'
import { hostOf } from '../../../net/addresses.js'
import type { Answer } from '../../../net/answer.js'
import { Connector } from '../../../net/connector.js'
import { Refusal, silence } from '../../../net/failure.js'
import { HttpClient } from '../../../net/http-client.js'
import { following } from '../../../net/redirects.js'
import { netSettingsOf } from '../../../net/settings.js'
import { VERSION } from '../../../version.js'
import type { Headers } from '../asset-name.js'
import { admissionOf, NotAllowed } from './allow-list.js'
import { publicLookup } from './public-address.js'
import { type Download, type Source, sourceOf } from './source.js'

/** Bazel's own, which leaves a third mirror its turn within Bazel's minute. */
const SILENCE_MS = 20_000
const MAX_HEADER_BYTES = 128 * 1024

/** The servers that `assets.allow` names. */
export class Origins {
  readonly #connector: Connector
  readonly #silenceMs: number

  constructor(
    private readonly patterns: readonly UrlPattern[],
    env: NodeJS.ProcessEnv,
    stallMs: number,
  ) {
    // Bazel's own downloader reads this one in upper case too.
    const http_proxy = env.http_proxy || env.HTTP_PROXY
    this.#connector = new Connector(netSettingsOf({ ...env, http_proxy }))
    this.#silenceMs = Math.min(SILENCE_MS, stallMs)
  }

  async open(download: Download): Promise<Source> {
    const open = async (more: Headers) => {
      const headers = {
        'user-agent': `aria-cache/${VERSION}`,
        accept: '*/*',
        'accept-encoding': 'identity',
        ...download.headers,
        ...more,
      }
      const last = await following(download.url, headers, (url, own) =>
        this.#get(url, own, download),
      )
      const { status, headers: said } = last.answer
      if (status === 200 || (status === 206 && 'range' in headers)) return last
      last.answer.stream.destroy()
      throw new Refusal(status, `it answered ${status}`, said)
    }
    const { answer, url } = await open({})
    return sourceOf(download, answer, url, async (range) => (await open(range)).answer)
  }

  /** Each request has a connection of its own, to the addresses that were checked for it. */
  async #get(url: URL, headers: Headers, { isVerified, signal }: Download): Promise<Answer> {
    const admission = admissionOf(this.patterns, url)
    if (!admission)
      throw new NotAllowed(
        `it redirects to ${url.protocol}//${url.host}, where assets.allow does not admit that URL`,
      )
    const ms = this.#silenceMs
    // A lookup of a name cannot be ended, so it is left behind.
    const lookup =
      admission === 'public' ? await within(ms, publicLookup(hostOf(url)), () => null) : undefined
    if (lookup === null) throw silence(ms)
    // Java is as lenient. A misread answer fails its checksum, and no other follows it here.
    const parsing = { insecureHTTPParser: isVerified, maxHeaderSize: MAX_HEADER_BYTES }
    const client = new HttpClient(this.#connector, { lookup, parsing })
    return client.request({ url, headers, stallMs: ms, answerMs: ms, signal })
  }
}
