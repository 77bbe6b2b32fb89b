import type { FastifyContextConfig } from 'fastify'
import type { z } from 'zod'
import type { Identity } from '../../auth/identity.js'
import type { Caller, Protocol } from '../../cache/caller.js'
import type { Scope } from '../../config/permissions.js'
import type { Kind } from '../../store/key.js'
import type { RequestBody } from './request-body.js'

/** With `credential`, the handler says what more it needs. */
export type Access = Scope | 'read-or-admin' | 'oidc' | 'credential' | 'public'

/** A miss, or a refusal to store. Never a success. */
export type Disguise = 404 | 403

/** How a cache route appears in metrics. */
export interface Traffic {
  protocol: Protocol
  kind: Kind
  operation: string
}

/**
 * What a status means, and the type and form of its body where that is more than a line of text.
 */
export type Answer = string | { means: string; type?: string; json?: z.ZodType }

/** How a route appears in the OpenAPI document. */
export interface RouteSpec {
  summary: string
  params?: z.ZodObject
  query?: z.ZodObject
  headers?: z.ZodObject
  body?: z.ZodType | 'bytes'
  answers: Record<number, Answer | undefined>
}

/** Gives the function that makes the options of each route for one kind of entry. */
export function cacheRoutes(protocol: Protocol, kind: Kind, shared?: FastifyContextConfig) {
  return (name: string, access: Access, spec: RouteSpec, more?: FastifyContextConfig) => {
    const traffic = { protocol, kind, operation: `${kind}_${name}` }
    return { config: { access, spec, traffic, ...shared, ...more } }
  }
}

declare module 'fastify' {
  interface FastifyContextConfig {
    /** What a request needs. Every route must say. */
    access?: Access
    /** Every route must have it. */
    spec?: RouteSpec
    /** Set on routes that work within a namespace. */
    traffic?: Traffic
    /** What it answers when the server cannot do its job, if the true status would fail a build. */
    failsAs?(request: FastifyRequest): Disguise | undefined
    /** The namespace of a request whose URL starts with none. */
    defaultNamespace?(request: FastifyRequest): string
  }

  interface FastifyInstance {
    /** `server.base_path` */
    basePath: string
  }

  interface FastifyRequest {
    /** Set on routes that are not public. */
    identity: Identity
    caller: Caller
    upload: RequestBody | null
    sentBytes: number
    /** The response has ended, or the client has gone. */
    isClosed: boolean
  }
}
