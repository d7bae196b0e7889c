#!/usr/bin/env bash
# Starts etcd and three nodes on loopback, plays the same videos on each, and prints how little the
# origin had to send. On a terminal it then waits, so that the nodes' pages can be looked at.
# Usage: tools/demo_cluster.sh FOLDER_OF_PROGRAMS
set -euo pipefail
# shellcheck source=tools/demo_support.sh
source "$(dirname "$0")/demo_support.sh"

declare -ar videos=(pilot.mkv film.mp4)
start_origin "${videos[@]}"

declare -r url=http://127.0.0.1:${DEMO_PORT:-23790}
etcd --data-dir "$work/etcd" --listen-peer-urls http://127.0.0.1:0 --auto-compaction-retention 1h \
    --listen-client-urls "$url" \
    --advertise-client-urls "$url" 2>"$work/etcd.log" &
children+=($!)
until grep -qs 'ready to serve client requests' "$work/etcd.log"; do
    if ! kill -0 "${children[0]}" 2>/dev/null; then
        tail -n 1 "$work/etcd.log" >&2
        echo "etcd did not start. If its port is taken, set DEMO_PORT to a free one." >&2
        exit 1
    fi
    sleep 0.2
done

head -c 32 /dev/urandom | base64 >"$work/secret"
for node in 1 2 3; do
    mkdir "$work/mnt$node"
    "$programs/reelfs" mount "$work/slow" "$work/mnt$node" --ram 32MiB --cache-dir "$work/cache$node=256MiB" \
        --cluster "$url" --cluster-secret-file "$work/secret" --http 0
done

declare -i requested=0 fetched=0 shared=0
for node in 1 2 3; do
    echo "Playing them on node $node, at eight times their speed"
    for video in "${videos[@]}"; do
        (play 8 "$work/mnt$node/$video")
    done
    requested+=$(count "$work/mnt$node" requested_bytes)
    fetched+=$(count "$work/mnt$node" origin_bytes)
    shared+=$(count "$work/mnt$node" peer_bytes)
done
echo
"$programs/reelfs" status "$work/mnt3"
echo
echo "The three nodes served $((requested >> 20)) MiB. The origin sent $((fetched >> 20)) MiB," \
    "and the nodes sent each other $((shared >> 20)) MiB."
if [[ -t 0 ]]; then
    read -r -t 3600 -p "They are mounted in $work. Press Enter to stop them. " || true
fi
for node in 1 2 3; do
    "$programs/reelfs" unmount "$work/mnt$node"
done
