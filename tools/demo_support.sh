# shellcheck shell=bash
# What the demos share. It takes the folder of the programs from the demo's first argument.

declare -r programs=${1:?give the folder that holds reelfs and reelfs-test-origin}
work=$(mktemp -d)
declare -r work
# The processes to end, should the demo be cut short.
declare -a children=()

clean_up() {
    ((${#children[@]} == 0)) || kill "${children[@]}" 2>/dev/null || true
    for point in "$work"/mnt* "$work/slow"; do
        fusermount3 -uz "$point" 2>/dev/null || true
    done
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# Usage: count MOUNTPOINT KEY
count() {
    "$programs/reelfs" status --json "$1" | sed -n "s/^  \"$2\": \([0-9]*\),$/\1/p"
}

# Makes videos of these names, and shows them in $work/slow.
start_origin() {
    mkdir "$work"/{library,slow}
    echo "Making $# videos"
    for video; do
        ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=640x360:duration=24,noise=alls=40:allf=t \
            -f lavfi -i sine=duration=24 -c:v mpeg4 -b:v 16M -c:a aac "$work/library/$video"
    done
    echo "Putting them behind a link of 20 ms and 100 MB/s"
    coproc origin { "$programs/reelfs-test-origin" "$work/library" "$work/slow" --latency 20ms --bandwidth 100MB; }
    read -r -t 30 -u "${origin[0]}" _
}

# Usage: play SPEED FILE
play() {
    exec timeout 120 ffmpeg -nostdin -v error -xerror -readrate "$1" -i "$2" -f null -
}
