import { type Ask, request } from '../server/api.js'

/** With the cookie, even in a tab that has a token. */
export const askInSession: Ask = (route, how) => request(route, {}, how)
