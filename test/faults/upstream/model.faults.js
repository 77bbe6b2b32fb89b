// Random work on a chain of three real servers, with each read checked against model.js.
// MODEL_SEEDS=FIRST-LAST runs other seeds.
import fs from 'node:fs'
import t from 'tap'
import { ADMIN, overviewOf, purge, writer } from '../../support/api.js'
import { chance } from '../../support/chance.js'
import { eventually, IS_SOAK, sha256, tempDir } from '../../support/data.js'
import { startServer } from '../../support/servers.js'
import { startRelay } from '../../support/upstream.js'
import { LINKS, ModelServer } from './model.js'

const STEPS = 60
const [FIRST, LAST] = (process.env.MODEL_SEEDS ?? (IS_SOAK ? '1-200' : '1-8'))
  .split('-')
  .map(Number)
const NAMESPACES = ['main', 'pr/1', 'pr/2']
const USERS = { wide: NAMESPACES, leak: NAMESPACES, narrow: ['pr/1'] }
const FALLBACK = [{ match: 'pr/*', fallback: ['main'] }]
const TOKENS = [
  ADMIN,
  ...Object.entries(USERS).map(([name, namespaces]) => writer(name, { namespaces })),
  ...Object.entries(LINKS).flatMap(([name, rights]) =>
    name === 'revoked' ? [] : writer(name, rights),
  ),
]

/** A real server, beside its model. Each has a relay of its own to each possible upstream. */
class Member {
  relays = new Map()
  hasFallback = true
  dir = tempDir()

  constructor(t, name, removals) {
    Object.assign(this, { t, name, model: new ModelServer(removals) })
  }

  async start(link = this.link) {
    await this.real?.close()
    this.link = link
    this.model.link = link && { ...link, upstream: link.upstream.model }
    this.real = await startServer(this.t, {
      storage: { dir: this.dir },
      auth: { tokens: TOKENS },
      namespaces: this.hasFallback ? FALLBACK : [],
      upstream: link && {
        url: this.relays.get(link.upstream).url,
        token: link.token,
        write: link.write,
        max_age: '0s',
      },
    })
  }

  async addRelayTo(upstream) {
    const relay = await startRelay(this.t, undefined)
    relay.intercept = (_, response) => {
      relay.target = upstream.real.url
      return !this.model.isLinkUp && response.writeHead(503).end()
    }
    this.relays.set(upstream, relay)
  }

  /** Resolves once it has heard from its upstream, and has nothing left that it could do. */
  async settle() {
    const { real, model, link } = this
    const state = model.isConnected ? 'up' : model.isLinkUp ? 'refusing' : 'down'
    const file = `${this.dir}/removals.json`
    await eventually(`${this.name} has settled`, async () => {
      await real.as('wide').head('/main/kv/absent')
      const { upstream } = await overviewOf(real.as(ADMIN.token))
      if (upstream.state !== state) return false
      if (!model.isConnected || !link.write) return true
      const { bookmark, removals } = JSON.parse(fs.readFileSync(file))
      return (
        upstream.queue.entries === 0 &&
        !removals.some(({ pending }) => pending?.endsWith(bookmark.upstream))
      )
    })
  }
}

async function play(t, seed) {
  const below = chance(`upstream ${seed}`)
  const pick = (items) => items[below(items.length)]
  const removals = []
  const members = ['near', 'middle', 'far'].map((name) => new Member(t, name, removals))
  const [near, middle, far] = members
  const linkTo = (upstream) => ({
    upstream,
    token: pick([...Object.keys(LINKS), 'link-admin', 'link-writer', 'link-writer']),
    write: below(5) > 0,
  })
  await Promise.all([near.addRelayTo(middle), near.addRelayTo(far), middle.addRelayTo(far)])
  await far.start()
  await middle.start(linkTo(far))
  await near.start(linkTo(middle))

  const [writes, story, wrong] = [[], [], []]
  let hits = 0
  const anyUser = (namespace) =>
    pick(Object.keys(USERS).filter((name) => USERS[name].includes(namespace)))
  const placeOf = (namespace, kind, name) => ({
    namespace,
    kind,
    name,
    path: `/${namespace}/${kind}/${name}`,
  })

  async function read(member, { kind, name }, namespace, user) {
    const place = placeOf(namespace, kind, name)
    const answers = member.model.answersFor(place)
    const seesMain = member.hasFallback && namespace !== 'main' && USERS[user].includes('main')
    if (seesMain && !member.model.own.has(place.path)) {
      const inMain = member.model.answersFor(placeOf('main', kind, name))
      const mayMiss = answers.includes(undefined) && inMain.includes(undefined)
      answers.splice(0, Infinity, ...[...answers, ...inMain].filter((one) => one || mayMiss))
    }
    const { status, text } = await member.real.as(user).get(place.path)
    const [got, allowed] = [
      status === 404 ? 'a miss' : text,
      answers.map((one) => one?.text ?? 'a miss'),
    ]
    if (status === 200) hits++
    if (!allowed.includes(got))
      wrong.push(
        `step ${story.length}: ${user} got "${got}" for ${place.path} at ${member.name}, not ${allowed.join(' or ')}`,
      )
  }

  function noteRemoval(member, removal) {
    removals.push(Object.assign(removal, { time: story.length }))
    member.model.remove(removal)
  }

  const STEP = {
    async write(member) {
      const [namespace, kind] = [pick(NAMESPACES), pick(['kv', 'kv', 'kv', 'ac', 'cas'])]
      const user = anyUser(namespace)
      const text = `write ${story.length}`
      const place = placeOf(namespace, kind, kind === 'kv' ? pick(['a', 'b']) : sha256(text))
      const { status } = await member.real.as(user).put(place.path, text)
      if (status !== 200) wrong.push(`${text} got ${status}`)
      writes.push({ ...place, text, user, time: story.length })
      member.model.write(writes.at(-1))
      return `${user} ${place.path}`
    },
    async read(member) {
      const write = pick(writes)
      const namespace = pick([write.namespace, write.namespace, pick(NAMESPACES)])
      await read(member, write, namespace, anyUser(namespace))
      return `${write.name} in ${namespace}`
    },
    async delete(member) {
      const { path, namespace } = pick(writes)
      await member.real.as(anyUser(namespace)).delete(path)
      noteRemoval(member, { isOneKey: true, namespace, selects: (write) => write.path === path })
      return path
    },
    async purge(member) {
      const namespace = pick(NAMESPACES)
      const [request, removal] = pick([
        [{ writer: 'leak' }, { selects: ({ user }) => user === 'leak' }],
        [{ namespace }, { namespace, selects: (write) => write.namespace === namespace }],
      ])
      const { state } = await purge(member.real.as(ADMIN.token), request)
      if (state !== 'done') wrong.push(`a purge ended as ${state}`)
      noteRemoval(member, removal)
      return JSON.stringify(request)
    },
    async outage(member) {
      member.model.isLinkUp = !member.model.isLinkUp
      return member.model.isLinkUp ? 'ends' : 'begins'
    },
    async restart(member) {
      await member.start()
      return ''
    },
    async settings(member) {
      member.hasFallback = below(3) > 0
      await member.start(member.link && linkTo(member === near ? pick([middle, middle, far]) : far))
      const { upstream, token, write } = member.link ?? {}
      return `${upstream?.name} ${token} write=${write} fallback=${member.hasFallback}`
    },
  }
  const ODDS = { write: 9, read: 8, delete: 2, purge: 1, outage: 3, restart: 1, settings: 2 }
  const kinds = Object.entries(ODDS).flatMap(([name, odds]) => Array(odds).fill(name))

  async function settle() {
    for (const member of [middle, near, middle]) {
      await member.settle()
      member.model.catchUp()
    }
    await near.settle()
    near.model.catchUp()
  }

  story.push(members.map(({ link }) => link && `${link.token} write=${link.write}`).join(', '))
  while (story.length <= STEPS && wrong.length === 0) {
    await settle()
    const [kind, member] = [writes.length === 0 ? 'write' : pick(kinds), pick([near, ...members])]
    story.push(`${story.length} ${member.name} ${kind} ${await STEP[kind](member)}`)
  }
  // One at a time, or a purge from the front would race with the queue behind it.
  for (const { model } of [middle, near]) {
    await settle()
    model.isLinkUp = true
  }
  await settle()
  for (const write of writes) {
    for (const member of members) {
      await read(member, write, write.namespace, 'wide')
      await read(member, write, 'pr/1', 'narrow')
    }
  }
  t.same(wrong.slice(0, 3), [], 'each read gives what its token may see', { story })
  t.ok(hits > 0)
  for (const { real } of members) await real.close()
}

t.jobs = 4
for (let seed = FIRST; seed <= LAST; seed++)
  t.test(`seed ${seed}`, { timeout: 300_000 }, (t) => play(t, seed))
