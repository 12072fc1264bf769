#!/usr/bin/env bash
# Writes the Python stubs of proto/ under the folder given (default: this checkout).
set -euo pipefail
cd "$(dirname "$0")/.."
out=${1:-.}
PATH=$PWD/.venv/bin:$PATH python -m grpc_tools.protoc -Iproto \
  --python_out="$out" --grpc_python_out="$out" \
  --mypy_out="quiet:$out" --mypy_grpc_out="quiet:$out" proto/edgemarket/v1/*.proto
# protoc also writes gRPC modules for files that define no service.
for file in $(grep -L '^service ' proto/edgemarket/v1/*.proto); do
  rm "$out/edgemarket/v1/$(basename "$file" .proto)"_pb2_grpc.py{,i}
done
