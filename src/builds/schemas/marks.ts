/** How `aria-run` marks its requests as part of a build. docs/http-api.md describes the headers. */
import { z } from 'zod'
import { cleanText, isBuildId } from '../capture/client-text.js'

const name = z.string().transform(cleanText)

export const mark = z.object({
  id: z.string().refine(isBuildId),
  target: name,
  mnemonic: name,
  branch: name.optional(),
  commit: name.optional(),
  user: name.optional(),
  command: name.optional(),
})

export type Mark = z.output<typeof mark>
