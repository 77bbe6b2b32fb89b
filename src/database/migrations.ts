/** The schema: see docs/internals/builds.md. A step that has been released never changes. */
import { SetupError } from '../errors.js'

/** `SERIAL` stands for a key that the database counts up, and never gives out twice. */
const STEPS = [
  `create table settings (name text primary key, value text not null);

  create table builds (
    serial SERIAL,
    id text not null unique,
    namespace text,
    credential text not null,
    reach text,
    tool text not null default '',
    user_name text not null default '',
    host text not null default '',
    command text not null default '',
    branch text not null default '',
    commit_id text not null default '',
    outcome text not null default 'unknown',
    started_ms bigint not null,
    ended_ms bigint,
    last_ms bigint not null,
    hits bigint not null default 0,
    misses bigint not null default 0,
    saved_ms bigint not null default 0,
    downloaded_bytes bigint not null default 0,
    uploaded_bytes bigint not null default 0,
    log_state text,
    is_partial integer not null default 0,
    revision integer not null default 0,
    explained_revision integer not null default 0
  );
  create index builds_by_start on builds (started_ms);
  create index builds_by_last on builds (last_ms);
  create index builds_by_namespace on builds (namespace);

  create table summaries (build bigint primary key, summary text not null);

  create table targets (
    build bigint not null,
    target text not null,
    mnemonic text not null,
    hits bigint not null,
    misses bigint not null,
    saved_ms bigint not null,
    downloaded_bytes bigint not null,
    uploaded_bytes bigint not null,
    primary key (build, target, mnemonic)
  );

  create table misses (
    build bigint not null,
    action text not null,
    target text not null default '',
    mnemonic text not null default '',
    at_ms bigint not null default 0,
    verdict text,
    causes text,
    primary key (build, action)
  );

  create table runs (
    action text not null,
    namespace text not null,
    slot text not null,
    first_build bigint not null,
    first_ms bigint not null,
    last_ms bigint not null,
    stored_build bigint,
    stored_ms bigint,
    earlier_stored_ms bigint,
    writer text,
    ran_ms bigint,
    command text,
    input_root text,
    inputs text,
    tools text,
    outputs text,
    varies integer not null default 0,
    primary key (action, namespace)
  );
  create index runs_by_slot on runs (slot, last_ms);
  create index runs_by_last on runs (last_ms);

  create table input_sets (id text primary key, last_ms bigint not null, body text not null);
  create index input_sets_by_last on input_sets (last_ms);`,
]

export const VERSION_TABLE = 'create table if not exists schema_steps (step integer primary key)'
export const VERSION_QUERY = 'select count(*) as version from schema_steps'

/** The script that brings a schema up to date. Run it in one transaction. */
export function migrationFrom(version: number, serialKey: string): string {
  if (version > STEPS.length) {
    throw new SetupError(
      `the database has schema version ${version}, and this aria-cache knows only ${STEPS.length}`,
    )
  }
  return STEPS.map((step, at) => `${step}\ninsert into schema_steps values (${at + 1});`)
    .slice(version)
    .join('\n')
    .replaceAll('SERIAL', serialKey)
}
