name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", command: "bash .ci/run" }
          - { python: "3.11", command: "make test-oldest" }
          - { python: "3.13", command: "make test-newest NEWEST_PYTHON=python" }
          - { python: "3.x", command: "make test-newest NEWEST_PYTHON=python" }
    name: ${{ matrix.command }} (${{ matrix.python }})
    steps:
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          persist-credentials: false
      - uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints*.txt
      - name: Download every public data set, for the tutorials and the tests on real data
        run: |
          make .venv/.base
          .venv/bin/python - <<'EOF'
          from lrot_sc.datasets._public import _FILES, fetch

          for name in _FILES:
              fetch(name)
          EOF
      - run: LROT_SC_DATA="$HOME/.cache/lrot-sc" ${{ matrix.command }}
