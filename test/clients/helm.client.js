import fs from 'node:fs'
import { parse as parseToml } from 'smol-toml'
import t from 'tap'
import { configSchema } from '../../dist/config/schema.js'
import { VERSION } from '../../dist/version.js'
import { onEachService } from '../support/bucket.js'
import { CHART, helm, render, validate } from '../support/chart.js'
import { eventually, MIB, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { codeOf, grpcClient } from '../support/grpc.js'
import { freePort } from '../support/http.js'
import { importTool, needsNpmTools } from '../support/npm-tools.js'
import { projectVolume } from '../support/projected-volume.js'
import { CLI, launch, run, startServer, whenListening } from '../support/servers.js'
import { READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

const HELM = needsNpmTools('helm')
const PROMTOOL = needsNpmTools('helm', 'promtool')

const ON = { enabled: true }
const onBucket = (backend, settings) => ({ config: { storage: { backend, [backend]: settings } } })
const inS3Mode = (s3 = { bucket: 'builds' }) => onBucket('s3', s3)
const MONITORED = { serviceMonitor: ON, prometheusRule: ON, grafanaDashboard: ON }
const EVERYTHING = {
  ...inS3Mode(),
  ...MONITORED,
  grpc: ON,
  database: { existingSecret: 'postgres-app', key: 'uri' },
  autoscaling: ON,
  podDisruptionBudget: { ...ON, maxUnavailable: '25%' },
  ingress: {
    ...ON,
    className: 'nginx',
    hosts: ['cache.example.com'],
    tls: [{ secretName: 'tls', hosts: ['cache.example.com'] }],
  },
  gateway: {
    ...ON,
    parentRefs: [{ name: 'public', namespace: 'gateways', sectionName: 'https' }],
    hosts: ['cache.example.com'],
    grpcHosts: ['grpc.cache.example.com'],
  },
  serviceAccount: { annotations: { 'eks.amazonaws.com/role-arn': 'arn:aws:iam::0:role/cache' } },
  imagePullSecrets: [{ name: 'pull' }],
  extraEnv: [{ name: 'AWS_REGION', value: 'eu-west-1' }],
  extraEnvFrom: [{ secretRef: { name: 'aws' } }],
  extraVolumes: [{ name: 'tokens', secret: { secretName: 'tokens' } }],
  extraVolumeMounts: [{ name: 'tokens', mountPath: '/run/tokens' }],
  podLabels: { team: 'build', 'app.kubernetes.io/name': 'not-the-selector' },
  priorityClassName: 'builds',
  strategy: { type: 'RollingUpdate', rollingUpdate: { maxSurge: 1, maxUnavailable: 1 } },
  nodeSelector: { disk: 'ssd' },
  tolerations: [{ key: 'cache', operator: 'Exists' }],
}

/** Runs the container's arguments on the rendered config, with temporary folders as its volumes. */
async function startPod(t, { container, files }, env) {
  const configDir = writeFiles(tempDir(), files)
  const mountOf = (name) => container.volumeMounts.find((mount) => mount.name === name).mountPath
  t.equal(parseToml(files['config.toml']).storage.dir, mountOf('data'))
  const args = container.args.map((arg) => arg.replace(mountOf('config'), configDir))
  const dataDir = tempDir()
  fs.mkdirSync(`${dataDir}/lost+found`)
  const flags = ['--dir', dataDir, '--listen', '127.0.0.1:0']
  return whenListening(
    t,
    launch(process.execPath, [CLI, ...args, ...flags], { env: { ...TOKEN_ENV, ...env } }),
  )
}

const promtool = (args, files) => run('promtool', args, { cwd: writeFiles(tempDir(), files) })

function dashboardQueries(files) {
  const [, json] = Object.entries(files).find(([name]) => name.endsWith('.json'))
  const { panels, templating } = JSON.parse(json)
  const ofVariables = templating.list.flatMap(
    ({ query }) => /^label_values\((.*), \w+\)$/.exec(query)?.[1] ?? [],
  )
  return [...panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)), ...ofVariables]
}

t.test('the chart passes lint, and its objects fit their API schemas', HELM, async (t) => {
  for (const values of [{}, MONITORED, inS3Mode(), EVERYTHING]) {
    const { code, output } = await helm(['lint', '--strict'], values)
    t.equal(code, 0, 'helm lint', { output })
    const { objects, find, workload, pod } = await render(values)
    for (const object of objects) await t.resolves(validate(object), object.kind)
    t.has(pod.metadata.labels, workload.spec.selector.matchLabels)
    t.has(pod.metadata.labels, find('Service').spec.selector)
  }
})

t.test('gRPC is a second port, on which the rendered config serves', HELM, async (t) => {
  const rendered = await render({ grpc: { ...ON, port: 443 } })
  t.has(rendered.find('Service').spec.ports[1], { port: 443, targetPort: 'grpc' })
  const { containerPort } = rendered.container.ports.find(({ name }) => name === 'grpc')
  await startPod(t, rendered)
  const grpc = grpcClient(t, `grpc://127.0.0.1:${containerPort}`, { token: READ_TOKEN })
  t.equal(await codeOf(grpc.call('GetCapabilities')), 'OK')
  await t.rejects(render({ config: { grpc: { listen: ':1' } } }), /Use grpc\.enabled/)
})

t.test('disk mode is one restricted pod on a volume', HELM, async (t) => {
  const { objects, find, workload, pod, container, files } = await render({
    persistence: { size: '100Gi', storageClass: 'fast' },
  })
  t.same(objects.map(({ kind }) => kind).sort(), [
    'ConfigMap',
    'PersistentVolumeClaim',
    'Service',
    'ServiceAccount',
    'StatefulSet',
  ])
  t.equal(workload.spec.replicas, 1)
  const claim = find('PersistentVolumeClaim')
  t.has(claim.spec, { storageClassName: 'fast', resources: { requests: { storage: '100Gi' } } })
  t.equal(pod.spec.volumes[1].persistentVolumeClaim.claimName, claim.metadata.name)
  const { server, storage } = parseToml(files['config.toml'])
  t.equal(storage.max_size, 90 * 2 ** 30)
  t.equal(server.listen, `0.0.0.0:${container.ports[0].containerPort}`)
  t.equal(container.image, `aria-cache:${VERSION}`)
  t.same(container.envFrom, [{ secretRef: { name: 'aria-cache-tokens' } }])
  t.has(pod.spec.securityContext, {
    runAsNonRoot: true,
    seccompProfile: { type: 'RuntimeDefault' },
  })
  t.same(container.securityContext, {
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ['ALL'] },
  })

  const own = await render({ persistence: { existingClaim: 'mine', size: '1.5T' } })
  t.notOk(own.find('PersistentVolumeClaim'))
  t.equal(own.pod.spec.volumes[1].persistentVolumeClaim.claimName, 'mine')
  t.equal(parseToml(own.files['config.toml']).storage.max_size, 1.35e12)
})

t.test('bucket mode is a Deployment, with its options wired to it', HELM, async (t) => {
  const fixed = await render({ ...inS3Mode(), replicaCount: 3 })
  t.has(fixed.workload, {
    kind: 'Deployment',
    spec: { replicas: 3, strategy: { rollingUpdate: { maxUnavailable: 0 } } },
  })
  t.notOk(fixed.find('PersistentVolumeClaim'))
  t.same(fixed.pod.spec.volumes[1].emptyDir, { sizeLimit: '10Gi' })
  t.equal(fixed.container.resources.requests['ephemeral-storage'], '10Gi')
  t.equal(parseToml(fixed.files['config.toml']).storage.max_size, 9 * 2 ** 30)

  const { find, workload, pod, container } = await render(EVERYTHING)
  t.same([workload.spec.strategy, pod.spec.priorityClassName], [EVERYTHING.strategy, 'builds'])
  t.notOk('replicas' in workload.spec, 'an upgrade leaves the count to the autoscaler')
  t.equal(find('HorizontalPodAutoscaler').spec.scaleTargetRef.name, workload.metadata.name)
  t.same(find('PodDisruptionBudget').spec, {
    maxUnavailable: '25%',
    selector: workload.spec.selector,
  })
  t.has(find('ServiceAccount').metadata, {
    name: pod.spec.serviceAccountName,
    annotations: EVERYTHING.serviceAccount.annotations,
  })
  t.same(
    container.envFrom.map(({ secretRef }) => secretRef.name),
    ['aria-cache-tokens', 'aws'],
  )
  const [service, ingress, monitor] = ['Service', 'Ingress', 'ServiceMonitor'].map(find)
  const port = service.spec.ports[0].name
  t.equal(ingress.metadata.annotations['nginx.ingress.kubernetes.io/proxy-body-size'], '0')
  t.same(ingress.spec.rules[0].http.paths[0].backend.service, {
    name: service.metadata.name,
    port: { name: port },
  })
  t.has(service.metadata.labels, monitor.spec.selector.matchLabels)
  t.same(monitor.spec.endpoints, [{ port, path: '/metrics', scheme: 'http' }])
})

t.test('one replica on a store that may take only one is not overlapped', HELM, async (t) => {
  const garage = inS3Mode({ bucket: 'builds', endpoint: 'http://garage:3900' })
  const typeWith = async (values) => (await render(values)).workload.spec.strategy.type
  t.same((await render(garage)).workload.spec.strategy, { type: 'Recreate' })
  for (const values of [
    inS3Mode(),
    { ...garage, replicaCount: 2 },
    { ...garage, autoscaling: ON },
    { ...garage, strategy: { type: 'RollingUpdate' } },
  ]) {
    t.equal(await typeWith(values), 'RollingUpdate')
  }
})

t.test("each cloud's example renders, with its identity and a valid config", HELM, async (t) => {
  const rendered = {}
  for (const [cloud, backend] of Object.entries({ eks: 's3', aks: 'azure', gke: 'gcs' })) {
    const values = fs.readFileSync(`${CHART}/examples/${cloud}.yaml`, 'utf8')
    rendered[cloud] = await render((await importTool('yaml')).parse(values))
    const { objects, files, workload } = rendered[cloud]
    for (const object of objects) await t.resolves(validate(object), object.kind)
    t.has(workload, { kind: 'Deployment', spec: { replicas: 3 } })
    t.equal(configSchema.parse(parseToml(files['config.toml'])).storage.backend, backend)
  }
  const { eks, aks, gke } = rendered
  t.ok(eks.find('ServiceAccount').metadata.annotations['eks.amazonaws.com/role-arn'])
  t.ok(aks.find('ServiceAccount').metadata.annotations['azure.workload.identity/client-id'])
  t.equal(aks.pod.metadata.labels['azure.workload.identity/use'], 'true')
  t.equal(gke.pod.spec.serviceAccountName, 'aria-cache')
})

t.test('routes lead to both ports, and below the base path', HELM, async (t) => {
  const config = { ...EVERYTHING.config, server: { base_path: 'cache/' } }
  const { find } = await render({ ...EVERYTHING, config, grpc: { ...ON, port: 443 } })
  const { name } = find('Service').metadata
  const { parentRefs, hosts, grpcHosts } = EVERYTHING.gateway
  t.same(find('HTTPRoute').spec, {
    parentRefs,
    hostnames: hosts,
    rules: [
      {
        matches: [{ path: { type: 'PathPrefix', value: '/cache' } }],
        timeouts: { request: '0s' },
        backendRefs: [{ name, port: 8080 }],
      },
    ],
  })
  t.same(find('GRPCRoute').spec, {
    parentRefs,
    hostnames: grpcHosts,
    rules: [{ backendRefs: [{ name, port: 443 }] }],
  })
  t.equal(find('Service').spec.ports[1].appProtocol, 'kubernetes.io/h2c')
  t.equal(find('Ingress').spec.rules[0].http.paths[0].path, '/cache')
})

t.test("a change to the Secret's tokens reaches a running pod", HELM, async (t) => {
  const rendered = await render({})
  const { container, pod } = rendered
  const [{ name, value: mountPath }] = container.env
  const mount = container.volumeMounts.find((one) => one.mountPath === mountPath)
  t.notOk(mount.subPath, 'such a mount would never be updated')
  const volume = pod.spec.volumes.find((one) => one.name === mount.name)
  t.same(volume.secret, { secretName: 'aria-cache-tokens' })

  const dir = projectVolume(tempDir(), TOKEN_ENV)
  const server = await startPod(t, rendered, { [name]: dir })
  const statusFor = async (token) => (await server.as(token).get('/status')).status
  t.equal(await statusFor(WRITE_TOKEN), 200)
  projectVolume(dir, { ARIA_CACHE_RW_TOKENS: 'rotated' })
  await eventually('it is noticed', async () => (await statusFor('rotated')) === 200)
  t.same([await statusFor(WRITE_TOKEN), await statusFor(READ_TOKEN)], [401, 401])
  const without = await render({ ...EVERYTHING, auth: { existingSecret: '' } })
  t.notOk(without.container.env.some((one) => one.name === name))
})

t.test("the database's URL comes from a Secret, and the server takes it", HELM, async (t) => {
  const config = {
    server: { public_url: 'https://cache.example.com' },
    builds: { retention: '7d' },
  }
  const rendered = await render({ config, database: EVERYTHING.database })
  t.has(parseToml(rendered.files['config.toml']), config)
  const { name, valueFrom } = rendered.container.env.at(-1)
  t.same(valueFrom, { secretKeyRef: { name: 'postgres-app', key: 'uri' } })
  const server = await startPod(t, rendered, {
    [name]: `postgres://aria@127.0.0.1:${await freePort()}/aria`,
  })
  await eventually('it has tried that URL', async () => (await server.metric('database_up')) === 0)
})

t.test('values that cannot work are refused with the reason', HELM, async (t) => {
  const refusals = [
    [{ replicaCount: 2 }, /replicaCount is 2. Disk mode is one pod: .* cannot share a folder/],
    [{ autoscaling: ON }, /autoscaling is enabled. Disk mode is one pod/],
    [{ podDisruptionBudget: ON }, /podDisruptionBudget is enabled. Disk mode is one pod/],
    [inS3Mode({}), /needs config.storage.s3.bucket/],
    [onBucket('gcs'), /needs config.storage.gcs.bucket/],
    [onBucket('azure', { account: 'builds' }), /needs config.storage.azure.container/],
    [
      onBucket('azure', { account: 'a', container: 'b', account_key: 'c' }),
      /readable in a ConfigMap/,
    ],
    [{ strategy: { type: 'Recreate' } }, /strategy is for replicas on a bucket/],
    [{ ...inS3Mode(), strategy: { type: 'recreate' } }, /schema.*strategy/s],
    [{ ...inS3Mode(), autoscaling: { ...ON, minReplicas: 11 } }, /minReplicas is above/],
    [{ config: { server: { drain_delay: '1h' } } }, /Use drain.delaySeconds/],
    [{ config: { storage: { dir: '/tmp' } } }, /sets config.storage.dir/],
    [{ config: { auth: { tokens: [{ name: 'ci', token: 'x' }] } } }, /readable in a ConfigMap/],
    [{ config: { database: { url: 'postgres://a:b@db/a' } } }, /Use database.existingSecret/],
    [{ auth: { existingSecret: '' } }, /does not start without access rules/],
    [{ config: { server: { tls: { client_ca_file: '/ca.pem' } } } }, /Probes present no cert/],
    [{ ingress: ON }, /ingress.hosts/],
    [{ gateway: { ...ON, hosts: ['a.test'] } }, /gateway.parentRefs/],
    [{ gateway: EVERYTHING.gateway }, /needs grpc.enabled/],
    [{ grpc: ON, gateway: { ...EVERYTHING.gateway, grpcHosts: ['cache.example.com'] } }, /its own/],
    [{ podAnnotations: { note: 'a\u2028b' } }, /Unicode line separator/],
    [{ replicas: 2 }, /schema.*'replicas'/s],
    [{ config: { storage: { backend: 'floppy' } } }, /schema.*backend/s],
    [{ persistence: { size: '50GB' } }, /schema.*persistence.size/s],
  ]
  for (const [values, reason] of refusals) {
    await t.rejects(render(values), reason, reason.source)
  }
})

t.test('pods are replaced when the config changes, and only then', HELM, async (t) => {
  const { pod } = await render(inS3Mode())
  t.same((await render({ ...inS3Mode(), replicaCount: 4 })).pod, pod)
  t.notSame((await render(inS3Mode({ bucket: 'other' }))).pod, pod)
})

t.test('text in values stays text', HELM, async (t) => {
  const odd = `a"b'\\ """ {{ .Release.Name }} $HOME # é\\u2028\n---\n[auth]\nanonymous = "read"\n`
  const { objects, files, pod } = await render(
    {
      ...inS3Mode({ bucket: '123', prefix: odd }),
      nameOverride: 'true',
      podAnnotations: { note: odd },
    },
    '123',
  )
  const config = parseToml(files['config.toml'])
  t.strictSame({ ...config.storage.s3 }, { bucket: '123', prefix: odd })
  t.notOk(config.auth)
  t.equal(pod.metadata.annotations.note, odd)
  for (const object of objects) await t.resolves(validate(object), object.kind)
})

t.test('whatever calls a server with TLS uses HTTPS', HELM, async (t) => {
  const tls = { cert_file: '/tls/tls.crt', key_file: '/tls/tls.key' }
  const { container, find } = await render({
    ...EVERYTHING,
    config: { ...EVERYTHING.config, server: { tls } },
  })
  for (const probe of ['startupProbe', 'readinessProbe', 'livenessProbe']) {
    t.equal(container[probe].httpGet.scheme, 'HTTPS')
  }
  t.equal(find('ServiceMonitor').spec.endpoints[0].scheme, 'https')
  t.has(find('Ingress').metadata.annotations, {
    'nginx.ingress.kubernetes.io/backend-protocol': 'HTTPS',
  })
})

t.test('the server runs on the rendered config, and drains in time', HELM, async (t) => {
  const hashed = { name: 'pr', token_sha256: sha256('pr-secret'), namespaces: ['pr/*'] }
  const chart = await render({
    drain: { delaySeconds: 2, timeoutSeconds: 30 },
    config: {
      server: { max_transfers: 2_000_000, http2: true },
      storage: { max_size: 5_000_000_000, digests: ['blake3'] },
      eviction: { high_watermark: 0.9, ttl: '30d' },
      auth: { tokens: [hashed] },
    },
  })
  const server = await startPod(t, chart)
  const bytes = text(MIB)
  const { hash } = await server.as(WRITE_TOKEN).upload(bytes, '/pr/1')
  const path = `/pr/1/cas/${hash}`
  t.ok((await server.as('pr-secret').get(path)).body.equals(bytes))
  t.equal((await server.get(path)).status, 401)
  t.equal(await server.metric('max_bytes'), 5_000_000_000)

  const probe = async (name) => (await server.get(chart.container[name].httpGet.path)).status
  for (const name of ['startupProbe', 'readinessProbe', 'livenessProbe']) {
    t.equal(await probe(name), 200, name)
  }
  const startMs = Date.now()
  const exited = server.stop()
  await eventually('readiness fails', async () => (await probe('readinessProbe')) === 503)
  t.equal(await probe('livenessProbe'), 200)
  t.equal((await server.as(READ_TOKEN).get(path)).status, 200, 'it serves while it drains')
  t.equal(await exited, 0)
  t.ok(Date.now() - startMs >= 1990)
  t.ok(chart.pod.spec.terminationGracePeriodSeconds > 2 + 30)
})

onEachService(t, 1, (t, service) =>
  t.test('pods share a cache, and have each metric that is monitored', HELM, async (t) => {
    const { account_key: key = '', ...settings } = service.settings
    const chart = await render({ ...onBucket(service.backend, settings), ...MONITORED })
    // With an upstream, so that it has every metric.
    const empty = await startServer(t, { storage: { backend: 'memory' } })
    const env = {
      ...service.env,
      ARIA_CACHE_UPSTREAM_URL: empty.url,
      ARIA_CACHE_STORAGE_AZURE_ACCOUNT_KEY: key,
    }
    const [first, second] = await Promise.all([1, 2].map(() => startPod(t, chart, env)))
    const bytes = text(MIB)
    const { hash } = await first.as(WRITE_TOKEN).upload(bytes)
    t.ok((await second.as(READ_TOKEN).get(`/cas/${hash}`)).body.equals(bytes))

    const series = (await second.get('/metrics')).text.split('\n')
    const alerts = chart.find('PrometheusRule').spec.groups.flatMap(({ rules }) => rules)
    const queries = [...alerts.map(({ expr }) => expr), ...dashboardQueries(chart.files)]
    const names = new Set(queries.join().match(/\b\w+(?={)|\baria_cache_\w+/g))
    names.delete('up') // Prometheus makes this one.
    t.ok(names.size > 20)
    for (const end of ['up', 'requests_total']) {
      t.ok(names.has(`aria_cache_${service.backend}_${end}`))
      for (const other of ['s3', 'azure', 'gcs'].filter((name) => name !== service.backend))
        names.delete(`aria_cache_${other}_${end}`)
    }
    for (const name of names) {
      t.ok(
        series.some((line) => line.split(/[{ ]/)[0] === name),
        name,
      )
    }
  }),
)

t.test('the dashboard holds valid PromQL', PROMTOOL, async (t) => {
  const rules = dashboardQueries((await render(MONITORED)).files).map((query, at) => ({
    record: `query_${at}`,
    expr: query.replaceAll('$__rate_interval', '5m'),
  }))
  const { code, output } = await promtool(['check', 'rules', 'rules.json'], {
    'rules.json': JSON.stringify({ groups: [{ name: 'dashboard', rules }] }),
  })
  t.equal(code, 0, 'promtool check rules', { output })
})

t.test('each alert fires on its own trouble, in its own release', PROMTOOL, async (t) => {
  const [flat, rising] = [(value) => `${value}+0x60`, (step) => `0+${step}x60`]
  const healthy = {
    'up{}': flat(1),
    'aria_cache_s3_up{}': flat(1),
    'aria_cache_azure_up{}': flat(1),
    'aria_cache_gcs_up{}': flat(1),
    'aria_cache_requests_total{code="200"}': rising(100),
    'aria_cache_requests_total{code="503"}': rising(1),
    'aria_cache_failures_total{cause="unavailable"}': rising(1),
    'aria_cache_failures_total{cause="too-large"}': flat(3),
    'aria_cache_failures_total{cause="internal"}': flat(3),
    'aria_cache_stored_bytes{}': flat(90),
    'aria_cache_max_bytes{}': flat(100),
    'aria_cache_evictions_total{reason="size"}': rising(10),
    'aria_cache_evicted_age_seconds_bucket{le="3600"}': rising(0),
    'aria_cache_evicted_age_seconds_bucket{le="86400"}': rising(10),
    'aria_cache_evicted_age_seconds_bucket{le="+Inf"}': rising(10),
    'aria_cache_corrupt_entries_total{}': flat(3),
    'aria_cache_worker_restarts_total{}': flat(3),
    'aria_cache_serving_worker_restarts_total{}': flat(3),
    'aria_cache_reload_failing{}': flat(0),
    'aria_cache_connections_shed_total{reason="idle"}': flat(3),
    'aria_cache_upstream_up{}': flat(1),
    'aria_cache_upstream_dropped_total{reason="full"}': flat(3),
    'aria_cache_upstream_dropped_total{reason="unsupported"}': rising(1),
    'aria_cache_database_up{}': flat(1),
    'aria_cache_build_reports_dropped_total{reason="full"}': flat(3),
    'aria_cache_build_reports_dropped_total{reason="foreign"}': rising(1),
  }
  const troubles = {
    AriaCacheDown: { 'up{}': flat(0) },
    AriaCacheS3Unreachable: { 'aria_cache_s3_up{}': flat(0) },
    AriaCacheAzureUnreachable: { 'aria_cache_azure_up{}': flat(0) },
    AriaCacheGcsUnreachable: { 'aria_cache_gcs_up{}': flat(0) },
    AriaCacheRequestsFailing: { 'aria_cache_requests_total{code="503"}': rising(20) },
    AriaCacheLosingUploads: { 'aria_cache_failures_total{cause="too-large"}': rising(1) },
    AriaCacheInternalErrors: { 'aria_cache_failures_total{cause="internal"}': rising(1) },
    AriaCacheOverLimit: { 'aria_cache_stored_bytes{}': flat(101) },
    AriaCacheTooSmall: { 'aria_cache_evicted_age_seconds_bucket{le="3600"}': rising(9) },
    AriaCacheCorruptEntries: { 'aria_cache_corrupt_entries_total{}': rising(1) },
    AriaCacheWorkerRestarting: { 'aria_cache_worker_restarts_total{}': rising(1) },
    AriaCacheServingWorkerRestarting: { 'aria_cache_serving_worker_restarts_total{}': rising(1) },
    AriaCacheReloadFailing: { 'aria_cache_reload_failing{}': flat(1) },
    AriaCacheShortOfDescriptors: { 'aria_cache_connections_shed_total{reason="idle"}': rising(1) },
    AriaCacheUpstreamNotInUse: { 'aria_cache_upstream_up{}': flat(0) },
    AriaCacheUpstreamMissesWrites: {
      'aria_cache_upstream_dropped_total{reason="full"}': rising(1),
    },
    AriaCacheDatabaseDown: { 'aria_cache_database_up{}': flat(0) },
    AriaCacheDroppingBuildReports: {
      'aria_cache_build_reports_dropped_total{reason="full"}': rising(1),
    },
  }
  const { find } = await render(MONITORED)
  const { spec } = find('PrometheusRule')
  t.same(
    spec.groups.flatMap(({ rules }) => rules.map(({ alert }) => alert)),
    Object.keys(troubles),
  )

  const job = find('Service').metadata.name
  const seriesIn = (namespace, all) =>
    Object.entries(all).map(([series, values]) => ({
      series: series.replace('{', `{namespace="${namespace}",job="${job}",`),
      values,
    }))
  const scenario = (series, firing) => ({
    interval: '1m',
    input_series: series,
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '50m',
        exp_samples: firing.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 })),
      },
    ],
  })
  const elsewhere = seriesIn('other', Object.assign({}, healthy, ...Object.values(troubles)))
  const tests = [
    scenario([...seriesIn('builds', healthy), ...elsewhere], []),
    scenario(seriesIn('other', healthy), ['AriaCacheDown']),
    ...Object.entries(troubles).map(([name, trouble]) =>
      scenario(seriesIn('builds', { ...healthy, ...trouble }), [name]),
    ),
  ]
  const files = {
    'rules.json': JSON.stringify(spec),
    'tests.json': JSON.stringify({ rule_files: ['rules.json'], tests }),
  }
  for (const args of [
    ['check', 'rules', 'rules.json', `${CHART}/files/alerts.yaml`],
    ['test', 'rules', 'tests.json'],
  ]) {
    const { code, output } = await promtool(args, files)
    t.equal(code, 0, `promtool ${args[0]} rules`, { output })
  }
})
