# One image for all three daemons. It holds no secret: each daemon makes its own keys and tokens,
# in its volume, when it first starts.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# The workspace with empty sources. It changes only with the manifests, so an edit leaves the dependencies cached.
FROM ${BUILD_IMAGE} AS outline
WORKDIR /src
COPY . .
RUN set -e; for manifest in Cargo.toml */Cargo.toml */*/Cargo.toml; do \
      crate=$(dirname "$manifest"); mkdir -p "/outline/$crate/src"; cp "$manifest" "/outline/$crate"; \
      for file in src/lib.rs src/main.rs build.rs; do \
        if [ -e "$crate/$file" ]; then printf '#![allow(warnings)]\nfn main() {}\n' > "/outline/$crate/$file"; fi; \
      done; \
      for folder in tests benches; do \
        if [ -d "$crate/$folder" ]; then cp -r --attributes-only "$crate/$folder" "/outline/$crate"; fi; \
      done; \
    done; cp Cargo.lock /outline

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY --from=outline /outline .
RUN cargo install --locked --path . --profile "${PROFILE}" --root /empty
COPY . .
# Cargo goes by dates, and the real sources may be older than the empty ones.
RUN touch src/main.rs */build.rs */src/lib.rs crates/*/src/lib.rs \
    && cargo install --locked --path . --profile "${PROFILE}" --root /out

FROM ${RUNTIME_IMAGE}
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 -m 700 /data /token
# An EVM chain's HTTPS endpoint is checked against these roots, which a slim image lacks.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/earnest /usr/local/bin/earnest
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["earnest"]
CMD ["--help"]
