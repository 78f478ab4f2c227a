# One image for all three daemons. It holds no secret: each daemon makes its own keys and tokens,
# in its volume, when it first starts.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --profile "${PROFILE}" --root /out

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
