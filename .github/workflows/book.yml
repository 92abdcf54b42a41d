name: book

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make test
      # The tests have just shown that the stored outputs are current, and drawn the figures' files.
      - run: make book ARGS="--no-execute --pdf"
      - run: cp _build/book.pdf _build/html/
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html

  # Nothing waits for these. They take each system's newest packages, and leave out the tests that
  # need the book's tools.
  elsewhere:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.x" }
          - { os: macos-latest, python: "3.13" }
          - { os: windows-latest, python: "3.13" }
    runs-on: ${{ matrix.os }}
    # The newest Python must pass. A test fails on one that the tracer does not know yet.
    continue-on-error: ${{ matrix.python != '3.x' }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - run: >-
          python -m pip install -e ".[plot,cvxpy,dask]"
          control filterpy hypothesis ipython pandas pytest threadpoolctl
      - run: >-
          python -m pytest -m "not slow" tests --ignore tests/book --ignore tests/test_installed.py
          --ignore tests/test_other_libraries.py

  publish:
    if: github.event_name == 'push'
    needs: test
    runs-on: ubuntu-latest
    concurrency: pages
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v5
