import { type Caller, keyFor } from '../../cache/caller.js'
import type { Attributes } from '../../cache/provenance.js'
import type { Values } from '../../cache/values.js'
import type { Upload } from '../../content/upload.js'
import { ThroughEntries } from './entries.js'

export class ThroughValues extends ThroughEntries<Values> implements Values {
  put(caller: Caller, name: string, upload: Upload, attributes?: Attributes): Promise<void> {
    return this.through.write(caller, keyFor(caller, this.kind, name), async (marking) => {
      await this.here.put(marking, name, upload, attributes)
      return true
    })
  }
}
