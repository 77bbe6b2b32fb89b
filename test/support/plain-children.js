// Under `npx tap`, as against test/tap.js, tap puts its loaders into each process and thread that a
// test starts, which triples their start-up time and makes them unlike what users run.
import processOnSpawn from 'process-on-spawn'

processOnSpawn.removeAllListeners()
delete process.env.NODE_OPTIONS
process.setSourceMapsEnabled(false)
