import fs from 'node:fs'
import { tempDir, writeFiles } from './data.js'
import { succeed } from './servers.js'
import { condaTool } from './tools.js'

export const CCACHE = condaTool('ccache')

/** Compiles with no local cache. Resolves to the object file and ccache's counters. */
export async function compile(storage, answer) {
  const cwd = writeFiles(tempDir(), {
    'main.c': '#include "answer.h"\nint main(void) { return ANSWER; }\n',
    'answer.h': `#define ANSWER ${answer}\n`,
  })
  // ccache does not trust files as new as the compilation.
  for (const name of ['main.c', 'answer.h']) fs.utimesSync(`${cwd}/${name}`, 1e9, 1e9)
  const env = {
    CCACHE_DIR: tempDir(),
    CCACHE_REMOTE_STORAGE: storage,
    CCACHE_SLOPPINESS: 'include_file_ctime',
  }
  await succeed(CCACHE, ['gcc', '-c', 'main.c'], { cwd, env })
  const { stdout } = await succeed(CCACHE, ['--print-stats'], { env })
  const counters = stdout
    .trim()
    .split('\n')
    .map((line) => line.split('\t'))
  return { object: fs.readFileSync(`${cwd}/main.o`), ...Object.fromEntries(counters) }
}
