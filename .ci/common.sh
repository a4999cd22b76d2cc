# Sourced by the scripts in this folder.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# A test process on each core. Their idle threads must sleep, or they would spin against each other.
export PYTEST_ADDOPTS="--numprocesses auto --dist loadfile" OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# Installs the Debian packages that are missing.
need() {
    dpkg --status "$@" > /dev/null 2>&1 || { apt-get update -qq && apt-get install -qq --yes "$@" > /dev/null; }
}

# Runs tests on an environment's hevfast, from a folder where the checkout cannot shadow it.
test_installed() {
    local environment=$1
    shift
    (cd "$scratch" && "$environment/bin/python" -m pytest -q -p no:cacheprovider "${@/#/$root/}")
}
