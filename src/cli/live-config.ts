import fs from 'node:fs'
import { type ConfigFile, chooseConfigFile, howChosen } from '../config/config-file.js'
import { draftOf, readDraft } from '../config/draft/draft.js'
import { FileWatch } from '../config/file-watch.js'
import { filesNamedIn } from '../config/named-files.js'
import type { Config } from '../config/schema.js'
import { messageOf } from '../errors.js'
import type { RunningServer } from '../server/primary.js'
import { type ConfigFlags, configIn } from './config-flags.js'

const RETRY_MS = 5000

/** A server's settings, which it takes over again on request and whenever their files change. */
export class LiveConfig {
  file: ConfigFile | undefined
  config: Config
  readonly #watch = new FileWatch()
  /** Why the last reload failed. It may be nothing about the files, so it is tried again. */
  #failure: string | undefined
  #retry: NodeJS.Timeout | undefined

  constructor(private readonly flags: ConfigFlags) {
    this.file = chooseConfigFile(flags.config)
    this.config = this.#read(this.file)
  }

  follow(server: RunningServer): void {
    this.#tellFile(server)
    server.metrics.gauge(
      'reload_failing',
      'Whether the config, token or TLS files have changed and cannot be loaded',
      () => Number(this.#failure !== undefined),
    )
    this.#watch.start((changed) => this.#reload(server, this.file, changed))
  }

  /** Only this looks for the default files again: one that turns up later may be anybody's. */
  reloadOnRequest(server: RunningServer): void {
    this.#reload(server, chooseConfigFile(this.flags.config))
  }

  stop(): void {
    this.#watch.stop()
    clearTimeout(this.#retry)
  }

  #reload(
    server: RunningServer,
    file: ConfigFile | undefined,
    changed?: string[],
    isRetry = false,
  ): void {
    clearTimeout(this.#retry)
    try {
      const config = file && isPipe(file.path) ? this.config : this.#read(file)
      const reached = server.reload(config)
      const isOtherFile = file?.path !== this.file?.path
      Object.assign(this, { file, config })
      if (isOtherFile) this.#tellFile(server)
      this.#watch.keepOnly([...(file ? [file.path] : []), ...filesNamedIn(config)])
      this.#failure = undefined
      void reached.then(() => server.log.info({ changed }, 'reloaded tokens'))
    } catch (error) {
      const cause = messageOf(error)
      if (!isRetry || cause !== this.#failure) {
        server.log.error(
          { changed, cause },
          'cannot reload: until that is mended, only revocations apply',
        )
      }
      this.#failure = cause
      this.#revoke(server).catch((err) => server.log.error({ err }, 'cannot apply revocations'))
      this.#retry = setTimeout(() => this.#reload(server, file, changed, true), RETRY_MS).unref()
    }
  }

  /** It reads the file in force, since another default file with a mistake may be anybody's. */
  async #revoke(server: RunningServer): Promise<void> {
    const draft = (this.file && readDraft(this.file.path, process.env)) ?? draftOf(this.config)
    if (await server.revoke(draft)) server.log.info('applied revocations')
  }

  #read(file: ConfigFile | undefined): Config {
    if (file) this.#watch.add([file.path])
    const config = configIn(file, this.flags)
    this.#watch.add(filesNamedIn(config))
    return config
  }

  #tellFile({ log }: RunningServer): void {
    const { file } = this
    if (!file) log.info('no config file is in use')
    else if (file.hides.length > 0)
      log.warn({ file: file.path, hides: file.hides }, howChosen(file))
    else log.info({ file: file.path }, `the config file is ${file.path}`)
  }
}

/** What it held can be read only once. */
function isPipe(file: string): boolean {
  const stats = fs.statSync(file, { throwIfNoEntry: false })
  return stats !== undefined && !stats.isFile() && !stats.isDirectory()
}
