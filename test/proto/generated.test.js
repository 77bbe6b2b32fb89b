// Generated code, held against protobufjs's own decoder and encoder.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { transformSync } from 'esbuild'
import fc from 'fast-check'
import protobuf from 'protobufjs'
import t from 'tap'
import { generateProto } from '../../.build/generate-proto.js'
import { decode, encode } from '../../dist/proto/message.js'
import { tempDir, writeFiles } from '../support/data.js'
import { edits, mutated, property } from '../support/property.js'

const SAMPLE = `
syntax = "proto3";
package sample.v1;
import "google/protobuf/any.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/timestamp.proto";

service Events { rpc Publish(stream Event) returns (stream Event.Id); }
message Event {
  message Id { string label = 1; }
  enum Level { LOW = 0; HIGH = 1; }
  Event parent = 20;
  Id id = 1;
  Level level = 2;
  oneof payload { string text = 3; google.protobuf.Any any = 4; int64 count = 5; }
  google.protobuf.Timestamp at = 6;
  repeated google.protobuf.Duration laps = 7;
  optional bool flag = 8;
  repeated sint32 steps = 9;
  uint64 total = 10;
  double ratio = 11;
  fixed32 sum = 12;
  bytes data = 13;
  repeated string names = 14;
}
message Index { map<string, Event.Id> by_name = 1; map<int32, string> by_number = 2; }
`

const dir = writeFiles(tempDir(), { 'sample.proto': SAMPLE, 'package.json': '{"type":"module"}' })
generateProto(dir)
for (const name of ['sample', 'well-known']) {
  const file = `${dir}/generated/${name}`
  const { code } = transformSync(fs.readFileSync(`${file}.ts`, 'utf8'), { loader: 'ts' })
  fs.writeFileSync(`${file}.js`, code)
}
const { Event, Event_Id, Event_Level, Events, Index } = await import(`${dir}/generated/sample.js`)
const root = protobuf.loadSync(`${dir}/sample.proto`)
const theirs = root.lookupType('Event')

const bytes = fc.uint8Array().map((array) => Buffer.from(array))
const text = fc.string({ unit: 'grapheme' })
const int64 = fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n).map(String)
const time = fc.record({ seconds: int64, nanos: fc.integer() })
const some = (fields) => fc.record(fields, { requiredKeys: [] })
const event = some({
  parent: some({ id: some({ label: text }), names: fc.array(text) }),
  level: fc.integer(),
  text,
  any: some({ type_url: text, value: bytes }),
  count: int64,
  at: time,
  laps: fc.array(time),
  flag: fc.boolean(),
  steps: fc.array(fc.integer()),
  total: fc.bigInt(0n, 2n ** 64n - 1n).map(String),
  ratio: fc.double(),
  sum: fc.nat(),
  data: bytes,
}).map((fields) => theirs.encode(theirs.fromObject(fields)).finish())

function outcomeOf(recode) {
  try {
    return recode().toString('hex')
  } catch {
    return 'refused'
  }
}

property(
  'messages that are joined or damaged are encoded again as protobufjs does, or refused',
  [fc.array(event, { minLength: 1, maxLength: 2 }), fc.option(edits)],
  (parts, changes) => {
    const sent = mutated(Buffer.concat(parts), changes ?? [])
    const reader = Object.assign(protobuf.Reader.create(sent), { discardUnknown: false })
    assert.equal(
      outcomeOf(() => encode(Event, decode(Event, sent, 'keep-unknown'))),
      outcomeOf(() => theirs.encode(theirs.decode(reader)).finish()),
    )
  },
  1000,
)

t.test('a map is a list of keys and values', async (t) => {
  const type = root.lookupType('Index')
  const maps = { byName: { a: { label: 'x' } }, byNumber: { 7: 'seven' } }
  const index = decode(Index, type.encode(maps).finish())
  t.same(index, {
    byName: [{ key: 'a', value: { label: 'x' } }],
    byNumber: [{ key: 7, value: 'seven' }],
  })
  t.same(type.toObject(type.decode(encode(Index, index))), maps)
})

t.test('text that is not UTF-8 is refused, unless it is to be repaired', async (t) => {
  const sent = Buffer.from([0x0a, 1, 0xff])
  t.throws(() => decode(Event_Id, sent))
  t.same(decode(Event_Id, sent, 'repair-text'), { label: '\ufffd' })
})

t.test('messages cannot nest without end', async (t) => {
  let deep = {}
  for (let depth = 0; depth < 200; depth++) deep = { parent: deep }
  t.throws(() => decode(Event, encode(Event, deep)), /too deeply/)
})

t.test('services and enums are as defined', async (t) => {
  t.has(Events.Publish, { path: '/sample.v1.Events/Publish', takesStream: true, givesStream: true })
  t.equal(Events.Publish.response, Event_Id)
  t.same(Event_Level, { LOW: 0, HIGH: 1 })
})
