# The README's tests on each system, with the oldest and the newest Python that we support.
# Tests that need a GPU, or the data in ../shared, skip here. .ci/run is the full gate.
name: Tests

on:
  workflow_dispatch:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, macos-15, windows-2025]
        python: ["3.11", "3.15"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    env:
      RECTIGAUSS_REQUIRE_KERNELS: "1"
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Windows'  # clang-cl takes Microsoft's headers, libraries and tools
        uses: ilammy/msvc-dev-cmd@v1
      # The newest Python has no build yet of some libraries that the extra `test` brings.
      - run: python -m pip install ".[${{ matrix.python == '3.11' && 'test' || 'test-core' }}]"
      # With CI set, a test would fail where it lacks a library or its data.
      - run: env -u CI python -m pytest -n auto
        env:
          EXPECTED_ABSENT: >-
            ${{ matrix.python == '3.15'
            && 'h5py keras matio onnxruntime onnxscript skl2onnx torch' || '' }}
