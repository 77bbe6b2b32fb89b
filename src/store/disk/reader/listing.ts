import { setImmediate } from 'node:timers/promises'
import { isSelected, type Listed, type Selection } from '../../entries.js'
import { packedPrefixes, packKey, unpackKey } from '../../key.js'
import { diskBytesOf } from '../format/index-entry.js'
import type { WriterSupervisor } from '../writer-supervisor.js'

/** `Entries.list`, from the index. Requests are served between its pages. */
export async function* listIndex(
  supervisor: WriterSupervisor,
  selection: Selection,
): AsyncGenerator<Listed[]> {
  const { kind, namespace, name, hashStart = '' } = selection
  if (namespace !== undefined && name !== undefined) {
    const info = supervisor.index.get(packKey({ kind, namespace, name }))
    if (info) yield [{ key: { kind, namespace, name }, info }]
    return
  }
  await supervisor.ask({ op: 'commit' })
  for (const prefix of packedPrefixes(kind, namespace)) {
    for (const page of supervisor.index.pages(
      prefix + Buffer.from(hashStart, 'hex').toString('latin1'),
    )) {
      const listed = page.map(([key, info]) => ({
        key: unpackKey(key),
        info,
        storedBytes: diskBytesOf(info),
      }))
      yield listed.filter(({ key }) => isSelected(key, selection))
      await setImmediate()
    }
  }
}
