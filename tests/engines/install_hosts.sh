#!/bin/bash
# Puts alft-rewards beside other trainers' own versions, each in an environment under the folder $1.
set -euo pipefail
cd "$(dirname "$0")/../.."
host() {
    local install=("$1/bin/pip" install --quiet --disable-pip-version-check --no-compile)
    if [ ! -s "$1/before.txt" ]; then
        "${PYTHON:-python3}" -m venv "$1"
        "${install[@]}" torch==2.13.0 "${@:2}"
        "$1/bin/pip" freeze >"$1/before.txt"
    fi
    "${install[@]}" ./packages/rewards
}
host "$1/old-trl" trl==0.24.0 transformers==4.57.6
# verl imports the others, but does not ask for them.
host "$1/verl" verl==0.9.1 cachetools fastapi uvicorn TransferQueue==0.1.10
