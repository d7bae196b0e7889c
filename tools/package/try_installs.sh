#!/usr/bin/env bash
# Installs the last commit with cargo in each way that a user would, outside the checkout, and
# tries both programs each time.
set -euo pipefail
cd "$(dirname "$0")/../.."

declare -r checkout=$PWD
work=$(mktemp -d)
declare -r work
trap 'fusermount3 -uz "$work/mnt" 2>/dev/null || true; rm -rf --one-file-system "$work"' EXIT
# The installs share what they build of the dependencies.
export CARGO_TARGET_DIR=$checkout/target/installs

git clone --quiet . "$work/clone"
cd "$work"
mkdir library mnt
head -c 3M /dev/urandom >library/film.mkv

try() {
    local -r name=$1
    local -r bin=$work/$name/bin
    cargo install --quiet --locked --root "$work/$name" "${@:2}"
    [[ $(cd "$bin" && echo *) == "reelfs reelfs-sim" ]]
    timeout 60 "$bin/reelfs" mount library mnt --cache-dir "$name/cache=64MiB" --record-trace "$name/trace"
    timeout 60 cmp library/film.mkv mnt/film.mkv
    timeout 60 "$bin/reelfs" unmount mnt
    "$bin/reelfs-sim" replay "$name/trace" --json | grep '"requested_bytes": 3145728,' >/dev/null
    echo "The install from a $name works."
}

try path --path clone
try repository --git "file://$work/clone"
(cd clone && cargo package --quiet --locked --no-verify)
tar -xf "$CARGO_TARGET_DIR"/package/reelfs-*.crate --one-top-level=unpacked --strip-components=1
try crate --path unpacked
