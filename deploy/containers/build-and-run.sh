#!/usr/bin/env bash
# Builds both images, and runs a controller and an agent from them until the agent has applied an
# epoch that serves the sample service. Everything is on loopback, with TLS and tokens.
#
#     sudo deploy/containers/build-and-run.sh [BASE_IMAGE | base.tar]
#
# Without an argument, debian-base.sh makes the base, and no image registry is needed. It needs root,
# buildah, podman, runc and mosquitto, and keeps its images in a store of its own, removed at the end.
set -euo pipefail

base=${1:-}
[[ $base == *.tar ]] && base=$(realpath "$base")
cd "$(dirname "$0")/../.."
work=$(mktemp -d /tmp/images.XXXXXX)
chmod 711 "$work"
site=$work/site
store=(--root "$work/store" --runroot "$work/run" --storage-driver vfs)
broker=
export DISABLE_HC_SYSTEMD=true # The health checks are run below, not by timers on this host.

buildah() { command buildah "${store[@]}" "$@"; }
podman() {
    command podman "${store[@]}" --tmpdir "$work/tmp" --runtime runc --cgroup-manager cgroupfs \
        --events-backend none "$@"
}
# As the Compose stack runs them: no privileges, and nothing writable but the state.
run() {
    podman run --network host --read-only --cap-drop all --security-opt no-new-privileges \
        --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 "$@"
}
operator() {
    run --rm --volume "$site:/site:ro" --entrypoint sh edgemarket-controller \
        -c '. /site/operator.env && edgemarket "$@"' - "$@"
}
eventually() {
    local deadline=$((SECONDS + 300))
    until "$@" > "$work/last" 2>&1; do
        if ((SECONDS > deadline)) || [[ -n $(podman ps --quiet --filter status=exited) ]]; then
            cat "$work/last"
            echo "failed: $*"
            return 1
        fi
        sleep 1
    done
}
free_address() {
    python3 -c 'import socket; print("%s:%d" % socket.create_server(("127.0.0.1", 0)).getsockname())'
}
finish() {
    local status=$?
    set +e
    ((status == 0)) || for name in controller agent sample; do podman logs --tail 20 "$name"; done
    podman rm --all --force --time 10 > /dev/null
    [[ -z $broker ]] || { kill "$broker"; wait "$broker"; }
    rm -rf --one-file-system "$work"
    exit "$status"
}
trap finish EXIT

if [[ -z $base ]]; then
    base=$work/base.tar
    deploy/containers/debian-base.sh "$base"
fi
if [[ $base == *.tar ]]; then
    podman import --quiet --change ENV=PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base" edgemarket-base
    base=edgemarket-base
fi
for image in controller agent; do
    # Only Docker's format has a place for the health check.
    buildah bud --isolation chroot --format docker --build-arg "BASE_IMAGE=$base" \
        --file "deploy/containers/$image.Containerfile" --tag "edgemarket-$image" .
done

install -d -m 700 -o 10001 -g 10001 "$site"
run --rm --volume "$site:/site" edgemarket-controller init /site --demo \
    --grpc "$(free_address)" --http "$(free_address)" --mqtt "$(free_address)" > /dev/null
(cd "$site/mosquitto" && exec setpriv --reuid 10001 --regid 10001 --clear-groups \
    mosquitto -c mosquitto.conf 2> "$work/mosquitto.log") &
broker=$!
run --detach --name controller --volume "$site/controller:/srv/edgemarket/controller:ro" \
    --volume "$site/data/controller:/srv/edgemarket/data/controller" edgemarket-controller
run --detach --name agent --volume "$site/demo-1:/etc/edgeagent" edgemarket-agent
run --detach --name sample --no-healthcheck --volume "$site/sample:/sample:ro" --workdir /sample \
    --volume "$PWD/deploy/sample/service.py:/opt/sample.py:ro" --entrypoint sh \
    edgemarket-controller -c '. ./env && exec python /opt/sample.py'

eventually grep '"service": "sample"' "$site/demo-1/state/desired.json"
for name in controller agent; do
    eventually podman healthcheck run "$name"
    [[ $(podman exec "$name" id -u) == 10001 ]]
done
is_acknowledged() { operator get nodes --output json | grep '"acknowledged": true'; }
eventually is_acknowledged
operator get plan
operator get nodes

# shellcheck disable=SC2016
podman exec controller sh -c 'cd "$NUMBA_CACHE_DIR" &&
    echo "Compiled functions: $(find . -name "*.nbc" | wc -l) cached," \
        "$(find . -name "*.nbc" -newer /srv/edgemarket/controller/tls.crt | wc -l) of them since the build"'
podman exec agent python -c \
    'import importlib.util, sys; sys.exit(any(map(importlib.util.find_spec, ["numpy", "grpc"])))'
for name in agent controller; do
    podman stop "$name" > /dev/null
    [[ $(podman inspect --format '{{.State.ExitCode}}' "$name") == 0 ]]
done
podman images --format '{{.Repository}} {{.Size}}' | grep edgemarket
echo "Both images ran through an epoch."
