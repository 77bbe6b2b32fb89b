import { grantsOf } from '../auth/identity.js'
import { ExportFolder } from '../protocols/xcode/export-folder.js'
import { xcodeProtocol } from '../protocols/xcode/index.js'
import type { FolderSpace } from '../store/folder-space.js'
import { GrpcListener } from './grpc/listener.js'
import type { ServerServices } from './server-services.js'

/** Xcode sends no credential. Only the server's own user can open the socket. */
const OWNER = { name: 'xcode', grants: grantsOf({ scopes: ['read', 'write'] }) }

/** The primary alone serves Xcode, since it has the folder in which files are handed out. */
export async function xcodeListener(
  services: ServerServices,
  space: FolderSpace | undefined,
): Promise<Pick<GrpcListener, 'accept' | 'startDraining' | 'finish' | 'close'>> {
  const exports = space && new ExportFolder(space)
  await exports?.clear()
  const listener = new GrpcListener([xcodeProtocol(exports)], services, undefined, OWNER)
  return {
    accept: (socket) => listener.accept(socket),
    startDraining: () => listener.startDraining(),
    finish: (deadline) => listener.finish(deadline),
    async close(deadline) {
      await listener.close(deadline)
      await exports?.clear()
    },
  }
}
