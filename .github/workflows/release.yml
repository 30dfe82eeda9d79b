# Builds a wheel for each platform, checks that it installs, and attaches all to the tag's release.
# This workflow has never run, and publishes nothing to PyPI.
name: Release
on:
  push:
    tags: ["v*"]
  workflow_dispatch:
permissions: { contents: read }
jobs:
  wheel:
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
      - uses: PyO3/maturin-action@v1
        with:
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
      - uses: actions/upload-artifact@v4
        with: { name: "${{ matrix.target }}", path: dist }
  release:
    if: github.ref_type == 'tag'
    needs: wheel
    runs-on: ubuntu-24.04
    permissions: { contents: write }
    steps:
      - uses: actions/download-artifact@v4
        with: { path: dist, merge-multiple: true }
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*.whl
        env: { GH_TOKEN: "${{ github.token }}", GH_REPO: "${{ github.repository }}" }
