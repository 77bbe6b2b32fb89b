/** The schema: see builds.md and people.md in docs/internals. A step that has been released never changes. */
import { SetupError } from '../errors.js'

/** What each database has in place of these words. */
export interface Dialect {
  /** A key that the database counts up, and never gives out twice. */
  SERIAL: string
  /** Text that is compared byte by byte. */
  TEXT: string
  /** Keeps a table's rows in the order of its key. */
  CLUSTERED: string
}

const STEPS = [
  `create table settings (name TEXT primary key, value TEXT not null);

  create table builds (
    serial SERIAL,
    id TEXT not null unique,
    namespace TEXT,
    credential TEXT not null,
    voucher TEXT,
    reach TEXT,
    tool TEXT not null default '',
    user_name TEXT not null default '',
    host TEXT not null default '',
    command TEXT not null default '',
    branch TEXT not null default '',
    commit_id TEXT not null default '',
    outcome TEXT not null default 'unknown',
    started_ms bigint not null,
    ended_ms bigint,
    last_ms bigint not null,
    hits bigint not null default 0,
    misses bigint not null default 0,
    saved_ms bigint not null default 0,
    downloaded_bytes bigint not null default 0,
    uploaded_bytes bigint not null default 0,
    log_state TEXT,
    log_due_ms bigint not null default 0,
    is_partial integer not null default 0,
    revision integer not null default 0,
    tried_revision integer not null default 0,
    explained_revision integer not null default 0
  );
  create index builds_by_start on builds (started_ms);
  create index builds_by_last on builds (last_ms);
  create index builds_by_namespace on builds (namespace);

  create table summaries (build bigint primary key, summary TEXT not null);

  create table targets (
    build bigint not null,
    target TEXT not null,
    mnemonic TEXT not null,
    hits bigint not null,
    misses bigint not null,
    saved_ms bigint not null,
    downloaded_bytes bigint not null,
    uploaded_bytes bigint not null,
    primary key (build, target, mnemonic)
  ) CLUSTERED;

  create table misses (
    build bigint not null,
    target TEXT not null,
    action TEXT not null,
    mnemonic TEXT not null default '',
    at_ms bigint not null default 0,
    verdict TEXT,
    causes TEXT,
    primary key (build, target, action)
  );
  create index misses_by_time on misses (build, at_ms, action);

  create table runs (
    action TEXT not null,
    namespace TEXT not null,
    slot TEXT not null,
    first_build bigint not null,
    first_ms bigint not null,
    last_ms bigint not null,
    stored_build bigint,
    stored_ms bigint,
    earlier_stored_ms bigint,
    writer TEXT,
    ran_ms bigint,
    command TEXT,
    input_root TEXT,
    inputs TEXT,
    tools TEXT,
    outputs TEXT,
    vouched integer not null default 0,
    varies integer not null default 0,
    primary key (action, namespace)
  );
  create index runs_by_slot on runs (slot, last_ms);
  create index runs_by_last on runs (last_ms);

  create table parts (id TEXT primary key, last_ms bigint not null, body TEXT not null);
  create index parts_by_last on parts (last_ms);`,

  `create table people (
    id TEXT primary key,
    issuer TEXT not null,
    name TEXT not null,
    claims TEXT not null,
    signed_in_ms bigint not null,
    shut_out_ms bigint
  );
  create index people_by_name on people (name, id);

  create table tokens (
    id TEXT primary key,
    digest TEXT not null unique,
    kind TEXT not null,
    person TEXT not null,
    name TEXT not null,
    scopes TEXT,
    created_ms bigint not null,
    expires_ms bigint not null,
    used_ms bigint
  );
  create index tokens_by_person on tokens (person, kind, expires_ms);

  create table confirmations (
    code TEXT primary key,
    person TEXT not null,
    until_ms bigint not null,
    machine TEXT
  );`,
]

export const VERSION_TABLE = 'create table if not exists schema_steps (step integer primary key)'
export const VERSION_QUERY = 'select count(*) as version from schema_steps'

/** The script that brings a schema up to date. Run it in one transaction. */
export function migrationFrom(version: number, dialect: Dialect): string {
  if (version > STEPS.length) {
    throw new SetupError(
      `the database has schema version ${version}, and this aria-cache knows only ${STEPS.length}`,
    )
  }
  return STEPS.map((step, at) => `${step}\ninsert into schema_steps values (${at + 1});`)
    .slice(version)
    .join('\n')
    .replace(/SERIAL|TEXT|CLUSTERED/g, (word) => dialect[word as keyof Dialect])
}
