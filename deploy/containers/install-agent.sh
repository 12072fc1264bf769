#!/bin/sh
# Installs the agent, and only what it imports, in a virtual environment: in its image, or on a node.
#
#     deploy/containers/install-agent.sh /opt/edgeagent
set -eu

target=${1:?usage: install-agent.sh FOLDER}
here=$(cd "$(dirname "$0")" && pwd)
clone=$here/../..

python3 -m venv "$target"
"$target/bin/pip" install --no-cache-dir --constraint "$clone/constraints.txt" \
    --requirement "$here/agent-requirements.txt"
"$target/bin/pip" install --no-cache-dir --no-deps "$clone"
# The controller could not run without its solvers.
rm -r "$target"/lib/*/site-packages/controlplane "$target/bin/edgemarket"
