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
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          persist-credentials: false
      - uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Download the public data for the tutorials
        run: |
          make .venv/.dev
          .venv/bin/python - <<'EOF'
          from lrot_sc import datasets

          for name in ("breast_cancer", "dlpfc", "emt", "hematopoiesis", "snare_seq"):
              getattr(datasets, name)()
          for organism in ("human", "mouse"):
              datasets.growth_genes(organism)
          EOF
      - run: LROT_SC_DATA="$HOME/.cache/lrot-sc" bash .ci/run
