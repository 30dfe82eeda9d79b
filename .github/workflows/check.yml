# The linters, and the tests that need neither root nor Docker. `.ci/run` runs the rest.
# This workflow has never run.
name: Check
on: [push, pull_request]
permissions: { contents: read }
jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable && rustup default stable && rustup component add clippy rustfmt
      - run: .ci/lint
      - run: cargo clippy --locked --all-targets -- --deny warnings
      # The agent's tests need user namespaces, which Ubuntu restricts.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: cargo test --locked
