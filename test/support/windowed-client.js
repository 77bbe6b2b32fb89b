// An HTTP/2 client that keeps count of the windows that it is granted.
import { eventually, KIB } from './data.js'
import { connectRaw, DATA, END_STREAM, frame, open, PING, SETTINGS, WINDOW } from './raw-http2.js'

const [ACK, INITIAL_WINDOW, DEFAULT_WINDOW_BYTES] = [1, 4, 65_535]

/**
 * `beforeFirstAck` runs while the server waits for its first settings to be acknowledged. Pings are
 * answered only with `answersPings`, and further settings are heeded only while `heedsSettings`.
 */
export async function connectWindowed(t, url, beforeFirstAck) {
  const raw = await connectRaw(t, url)
  await raw.first(SETTINGS)
  beforeFirstAck()
  const uploads = new Map()
  let seen = 0

  const client = {
    raw,
    heedsSettings: true,
    answersPings: false,
    window: DEFAULT_WINDOW_BYTES,
    initialWindow: DEFAULT_WINDOW_BYTES,
    /** The initial windows that the server has announced, heeded or not. */
    announced: [],

    /** Starts a request. `widest` is the most that it could ever send at once. */
    upload(headers, body) {
      const id = 2 * uploads.size + 1
      const { initialWindow: window } = client
      const upload = { id, body, sentBytes: 0, allowedBytes: 0, window, widest: window }
      uploads.set(id, upload)
      raw.send(open(id, headers))
      /** Sends so many more bytes, as fast as the windows let it. */
      upload.push = (bytes = body.length - upload.allowedBytes) => {
        upload.allowedBytes += bytes
        sendAllowed()
      }
      upload.send = async (bytes) => {
        upload.push(bytes)
        await eventually('it is sent', () => upload.sentBytes === upload.allowedBytes)
      }
      return upload
    },

    /** Resolves once the server has read all that was sent, and its frames so far have come. */
    async sync() {
      const answers = () => raw.frames.filter(({ type, flags }) => type === PING && flags).length
      const before = answers()
      await raw.send(frame(PING, 0, 0, Buffer.alloc(8)))
      await eventually('the ping is answered', () => answers() > before)
    },
  }

  function onSettings(payload) {
    for (let at = 0; at < payload.length; at += 6) {
      if (payload.readUInt16BE(at) !== INITIAL_WINDOW) continue
      const window = payload.readUInt32BE(at + 2)
      client.announced.push(window)
      if (!client.heedsSettings) continue
      for (const upload of uploads.values()) upload.window += window - client.initialWindow
      client.initialWindow = window
    }
    if (client.heedsSettings) raw.send(frame(SETTINGS, ACK, 0))
  }

  function sendAllowed() {
    for (const upload of uploads.values()) {
      upload.widest = Math.max(upload.widest, upload.window)
      for (;;) {
        const { id, body, sentBytes, allowedBytes, window } = upload
        const bytes = Math.min(16 * KIB, allowedBytes - sentBytes, window, client.window)
        if (bytes <= 0) break
        upload.sentBytes += bytes
        upload.window -= bytes
        client.window -= bytes
        const flags = upload.sentBytes === body.length ? END_STREAM : 0
        raw.send(frame(DATA, flags, id, body.subarray(sentBytes, upload.sentBytes)))
      }
    }
  }

  function onFrames() {
    for (; seen < raw.frames.length; seen++) {
      const { type, flags, id, payload } = raw.frames[seen]
      if (type === WINDOW) (uploads.get(id) ?? client).window += payload.readUInt32BE()
      else if (type === SETTINGS && !flags) onSettings(payload)
      else if (type === PING && !flags && client.answersPings)
        raw.send(frame(PING, ACK, 0, payload))
    }
    sendAllowed()
  }

  raw.socket.on('data', onFrames)
  onFrames()
  await client.sync()
  return client
}
