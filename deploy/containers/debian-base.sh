#!/usr/bin/env bash
# Makes a base image from Debian's packages, for a machine that reaches no image registry.
#
#     sudo deploy/containers/debian-base.sh base.tar
#
# The result is a root file system with Python 3.11. It needs root and debootstrap.
set -euo pipefail

archive=$(realpath "${1:?usage: debian-base.sh ARCHIVE.tar}")
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$root"
# Trust what this machine trusts, so that pip reaches the same package index.
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,locale,man}
tar --create --one-file-system --file "$archive" --directory "$root" .
