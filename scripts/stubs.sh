#!/usr/bin/env bash
# Regenerates edgemarket/v1 from proto/. With --check, fails if that would change anything.
set -euo pipefail
cd "$(dirname "$0")/.."
out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT

PATH=$PWD/.venv/bin:$PATH python -m grpc_tools.protoc -Iproto \
  --python_out="$out" --grpc_python_out="$out" \
  --mypy_out="quiet:$out" --mypy_grpc_out="quiet:$out" proto/edgemarket/v1/*.proto
# protoc also writes gRPC modules for files that define no service.
for file in $(grep -L '^service ' proto/edgemarket/v1/*.proto); do
  rm "$out/edgemarket/v1/$(basename "$file" .proto)"_pb2_grpc.py{,i}
done

if [ "${1:-}" = --check ]; then
  diff --brief --exclude __init__.py --exclude __pycache__ "$out/edgemarket/v1" edgemarket/v1 ||
    { echo "The stubs are out of date: run make stubs." >&2; exit 1; }
else
  cp "$out"/edgemarket/v1/* edgemarket/v1/
fi
