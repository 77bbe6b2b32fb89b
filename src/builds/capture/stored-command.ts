/** Reads what a writer has uploaded before its result: the Action, and that action's Command. */
import type { Blobs } from '../../cache/blobs.js'
import type { Caller } from '../../cache/caller.js'
import type { Digest } from '../../content/digest.js'
import { decodePaced } from '../../content/message-slices.js'
import { Action, Command, type Platform } from '../../proto/generated/remote-execution.js'
import type { MessageType } from '../../proto/message.js'
import type { Decoded } from '../../proto/reader.js'
import type { ActionTraffic, Pairs } from '../news.js'

const MAX_MESSAGE_BYTES = 512 * 1024
const MAX_HASH_LETTERS = 128

/** Undefined if either is missing or too large. It throws if either is malformed. */
export async function storedCommand(
  blobs: Blobs,
  caller: Caller,
  actionDigest: Digest,
): Promise<ActionTraffic['facts']> {
  async function read<Message extends Decoded>(type: MessageType<Message>, digest?: Digest) {
    const held = digest && (await blobs.hold(caller, digest, MAX_MESSAGE_BYTES))
    try {
      return held && (await decodePaced(type, held.plain, caller.work))
    } finally {
      held?.close()
    }
  }
  const action = await read(Action, actionDigest)
  const command = await read(Command, action?.commandDigest)
  const inputRoot = action?.inputRootDigest?.hash ?? ''
  if (!action || !command || inputRoot.length > MAX_HASH_LETTERS) return undefined
  const outputs = [command.outputPaths, command.outputFiles, command.outputDirectories].flat()
  return {
    args: command.arguments,
    env: pairsOf(command.environmentVariables),
    platform: pairsOf((action.platform ?? command.platform)?.properties),
    output: outputs.sort()[0] ?? '',
    inputRoot,
  }
}

function pairsOf(properties: Platform['properties'] = []): Pairs {
  return properties.map(({ name, value }) => [name, value])
}
