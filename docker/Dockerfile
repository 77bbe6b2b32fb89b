# From the repository's root: docker build -f docker/Dockerfile -t aria-cache:0.1.0 .

FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY .build/build.js .build/generate-proto.js .build/
COPY src src
RUN npm run build

FROM node:24-slim AS dependencies
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --omit=dev --ignore-scripts

FROM node:24-slim
# The one folder that the server writes to. A new volume inherits its owner.
WORKDIR /data
RUN chown 1000:1000 .
VOLUME /data

WORKDIR /app
COPY --from=dependencies /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json ./
COPY docker/healthcheck.js docker/

ENV NODE_ENV=production \
    ARIA_CACHE_SERVER_LISTEN=0.0.0.0:8080 \
    ARIA_CACHE_STORAGE_DIR=/data
# The base image's "node", as a number, which Kubernetes needs to enforce runAsNonRoot.
USER 1000:1000
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["node", "/app/docker/healthcheck.js"]
# With no shell or npm in between, the server is process 1 and gets SIGTERM and SIGHUP itself.
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["serve"]
