name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    # The scripts install Debian's packages as root.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the schema is held to the last release's
      - name: Install what .ci/run takes for granted
        run: |
          git config --global --add safe.directory "$PWD"
          rustup component add clippy rustfmt
          apt-get update -qq
          apt-get install -y -qq python3-venv docker.io docker-compose
          # A Docker of its own publishes its ports on this container's loopback.
          env -u DOCKER_HOST dockerd --host unix:///run/own.sock --data-root "$RUNNER_TEMP/docker" > /dev/null 2>&1 &
          echo DOCKER_HOST=unix:///run/own.sock >> "$GITHUB_ENV"
      - run: bash .ci/run
