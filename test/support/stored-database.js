import fs from 'node:fs'
import zlib from 'node:zlib'
import pg from 'pg'

/** Puts a fixture's database at a place: a file, or the URL of an empty database. */
export async function restore(kind, fixture, place) {
  if (kind === 'sqlite')
    return fs.writeFileSync(
      place,
      zlib.gunzipSync(fs.readFileSync(`${fixture}/database.sqlite.gz`)),
    )
  const client = new pg.Client(place)
  await client.connect()
  await client.query(fs.readFileSync(`${fixture}/postgres.sql`, 'utf8'))
  await client.end()
}
