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
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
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
