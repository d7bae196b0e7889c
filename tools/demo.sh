#!/usr/bin/env bash
# Plays three videos to six overlapping viewers through reelfs, over a slow origin, and
# prints what the cache saved.
# Usage: tools/demo.sh FOLDER_OF_PROGRAMS
set -euo pipefail
# shellcheck source=tools/demo_support.sh
source "$(dirname "$0")/demo_support.sh"

start_origin pilot.mkv film.mp4 lecture.mkv
mkdir "$work/mnt"
"$programs/reelfs" mount "$work/slow" "$work/mnt" --ram 64MiB --cache-dir "$work/cache=256MiB"

echo "Playing them at three times their speed, with a new viewer every second"
for video in pilot.mkv film.mp4 pilot.mkv lecture.mkv pilot.mkv film.mp4; do
    play 3 "$work/mnt/$video" &
    children+=($!)
    sleep 1
done
echo
"$programs/reelfs" status "$work/mnt"
for viewer in "${children[@]}"; do
    wait "$viewer"
done
children=()

declare -i requested fetched
requested=$(count "$work/mnt" requested_bytes)
fetched=$(count "$work/mnt" origin_bytes)
echo
echo "The viewers read $((requested >> 20)) MiB and the origin sent $((fetched >> 20)) MiB:" \
    "the cache saved $((100 - 100 * fetched / requested))%."
"$programs/reelfs" unmount "$work/mnt"
