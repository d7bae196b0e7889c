#!/usr/bin/env bash
# Plays three videos to six overlapping viewers through reelfs, over a slow origin, and
# prints what the cache saved.
# Usage: tools/demo.sh FOLDER_OF_PROGRAMS
set -euo pipefail

declare -r programs=${1:?give the folder that holds reelfs and reelfs-test-origin}
work=$(mktemp -d)
declare -r work
declare -a viewers=()

clean_up() {
    ((${#viewers[@]} == 0)) || kill "${viewers[@]}" 2>/dev/null || true
    for point in "$work/mnt" "$work/slow"; do
        fusermount3 -uz "$point" 2>/dev/null || true
    done
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# A count from the mount's status.
count() {
    "$programs/reelfs" status --json "$work/mnt" | sed -n "s/^  \"$1\": \([0-9]*\),$/\1/p"
}

mkdir "$work"/{library,slow,mnt}
echo "Making three videos"
for video in pilot.mkv film.mp4 lecture.mkv; do
    ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=640x360:duration=24,noise=alls=40:allf=t \
        -f lavfi -i sine=duration=24 -c:v mpeg4 -b:v 16M -c:a aac "$work/library/$video"
done

echo "Putting them behind a link of 20 ms and 100 MB/s"
coproc origin { "$programs/reelfs-test-origin" "$work/library" "$work/slow" --latency 20ms --bandwidth 100MB; }
read -r -t 30 -u "${origin[0]}" _
"$programs/reelfs" mount "$work/slow" "$work/mnt" --ram 64MiB --cache-dir "$work/cache=256MiB"

echo "Playing them at three times their speed, with a new viewer every second"
for video in pilot.mkv film.mp4 pilot.mkv lecture.mkv pilot.mkv film.mp4; do
    timeout 120 ffmpeg -nostdin -v error -xerror -readrate 3 -i "$work/mnt/$video" -f null - &
    viewers+=($!)
    sleep 1
done
echo
"$programs/reelfs" status "$work/mnt"
for viewer in "${viewers[@]}"; do
    wait "$viewer"
done
viewers=()

declare -i requested fetched
requested=$(count requested_bytes)
fetched=$(count origin_bytes)
echo
echo "The viewers read $((requested >> 20)) MiB and the origin sent $((fetched >> 20)) MiB:" \
    "the cache saved $((100 - 100 * fetched / requested))%."
"$programs/reelfs" unmount "$work/mnt"
