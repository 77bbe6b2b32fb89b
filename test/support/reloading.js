import { eventually } from './data.js'

export const NOTICE_MS = 10_000
export const entry = (secret) => `[[auth.tokens]]\nname = "ci"\n${secret}\n`
export const isLetIn = async (server, token) =>
  (await server.as(token).get('/status')).status === 200
export const comesToLetIn = (server, token) =>
  eventually(`${token} is let in`, () => isLetIn(server, token), NOTICE_MS)
