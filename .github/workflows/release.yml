# Builds the agents, puts both into a wheel for each platform, checks that it installs, and attaches all to the
# tag's release.
# This workflow has never run, and publishes nothing to PyPI.
name: Release
on:
  push:
    tags: ["v*"]
  workflow_dispatch:
permissions: { contents: read }
jobs:
  agents:
    runs-on: ubuntu-24.04
    env:
      RUSTFLAGS: -Ctarget-feature=+crt-static -Crelocation-model=static -Clinker=rust-lld -Clink-self-contained=yes
    steps:
      - uses: actions/checkout@v4
      - run: |
          rustup update stable && rustup default stable && mkdir agents
          for machine in x86_64 aarch64; do
            target=$machine-unknown-linux-musl
            rustup target add "$target"
            cargo build --locked --profile=agent --no-default-features --features=agent --target "$target"
            cp "target/$target/agent/runcompss-docker-agent" "agents/agent-$machine"
          done
      - uses: actions/upload-artifact@v4
        with: { name: agents, path: agents }
  wheel:
    needs: agents
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: macos-15-intel, target: x86_64-apple-darwin }
          - { runner: macos-15, target: aarch64-apple-darwin }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: { name: agents, path: agents }
      - uses: PyO3/maturin-action@v1
        env: { RUNCOMPSS_DOCKER_AGENTS: agents }
        with:
          # On Linux the build runs in a container.
          docker-options: -e RUNCOMPSS_DOCKER_AGENTS
          target: ${{ matrix.target }}
          rust-toolchain: stable
          # glibc 2.17, for the oldest university machines. macOS ignores it.
          manylinux: "2014"
          args: --release --out dist
      - run: |
          python3 -m venv fresh
          fresh/bin/pip install --no-index dist/*.whl
          fresh/bin/compss_docker_gen_image --version
          fresh/bin/runcompss-docker --dry-run --w=2 --c=examples/wordcount wordcount.py
          ls wordcount-compose/agent-x86_64.0 wordcount-compose/agent-aarch64.0
      - uses: actions/upload-artifact@v4
        with: { name: "wheel-${{ matrix.target }}", path: dist }
  release:
    if: github.ref_type == 'tag'
    needs: wheel
    runs-on: ubuntu-24.04
    permissions: { contents: write }
    steps:
      - uses: actions/download-artifact@v4
        with: { pattern: "wheel-*", path: dist, merge-multiple: true }
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*.whl
        env: { GH_TOKEN: "${{ github.token }}", GH_REPO: "${{ github.repository }}" }
