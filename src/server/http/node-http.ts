/** An import would read all its exports, and from Node 22 on, one of them loads a whole client. */
export const { createServer, METHODS } = process.getBuiltinModule('node:http')
