#!/usr/bin/env bash
# Has an earlier release write the fixtures in tests/fixtures/released. Run it as root:
#
#   tools/make_fixtures.sh cache-1 FOLDER    with the reelfs of 5157d20 in FOLDER
#   tools/make_fixtures.sh cache-2 FOLDER    with that of c0078ca; it also records the trace
#   tools/make_fixtures.sh cluster FOLDER    with that of c0078ca
#
# A fixture stands for what users have on their disks, so never make one anew to pass a test.
set -euo pipefail

if [ $# != 2 ]; then
    echo "usage: $0 cache-1|cache-2|cluster FOLDER" >&2
    exit 2
fi
# Whatever happens, the mounts and the daemons end with these namespaces.
if [ $$ != 1 ]; then
    exec timeout 120 unshare --mount --net --pid --mount-proc --kill-child "$0" "$@"
fi
checkout=$(realpath "$(dirname "$0")/..")
fixtures=$checkout/tests/fixtures/released
PATH=$(realpath "$2"):$checkout/target/peers/bin:$PATH

# The saved metadata names the origin's path. Every test has its own /run/reelfs, so can give it.
mkdir -p /run/reelfs "$fixtures"
mount -t tmpfs -o mode=700 tmpfs /run/reelfs
cd /run/reelfs
mkdir origin mnt

# Every 4 KiB says whose it is and where it lies, and the rest compresses to nothing.
film() {
    mkdir -p "origin/$(dirname "$1")"
    for ((sector = 0; sector < $2 / 4; sector++)); do
        printf '%-4095s\n' "$1 $sector"
    done >"origin/$1"
}

# A stored title is bound to its file's inode number and ctime, which only an image keeps.
make_origin() {
    truncate -s 16M origin.img
    mkfs.ext4 -q -b 4096 -I 256 -N 64 -O ^has_journal,^resize_inode origin.img
    mount -o loop origin.img origin
    rmdir origin/lost+found
    film films/warmed.mkv 1300
    film films/evicted.mkv 516
    film films/before.mkv 520
    film films/unread.mkv 8
    film pinned/whole.mkv 524
    film heads/episode.mkv 2048
    ln -s films/warmed.mkv origin/latest
    # A library is at rest, and its files are not still arriving.
    sleep 11
}

play() {
    dd if="mnt/$1" of=/dev/null bs=256K iflag=direct status=none
    sleep 0.2
}

cache() {
    local format=$1
    shift
    make_origin
    reelfs mount origin mnt --cache-dir cache --cache-size 32MiB --segment-size 1MiB "$@"
    ls -lR mnt >/dev/null
    for _ in 1 2 3; do play films/evicted.mkv; done
    reelfs evict mnt/films/evicted.mkv
    reelfs warm mnt/films/warmed.mkv
    for _ in {1..12}; do play films/warmed.mkv; done
    if [ "$format" = 2 ]; then
        reelfs warm mnt/films/before.mkv
        mv mnt/films/before.mkv mnt/films/renamed.mkv
        reelfs pin mnt/pinned
        reelfs pin mnt/heads --heads 512KiB
        # That release saves a listing when it fetches one, and not when a rename changes it.
        reelfs unmount mnt
        reelfs mount origin mnt --cache-dir cache
        ls -lR mnt >/dev/null
    fi
    reelfs unmount mnt
    umount origin
    # What the release itself finds in a copy is what every later one must find.
    cp -a cache copy
    mount -o loop,ro origin.img origin
    reelfs mount origin mnt --cache-dir copy
    reelfs status --json mnt >status.json
    reelfs unmount mnt
    tar --sparse -czf "$fixtures/cache-format-$format.tar.gz" cache origin.img status.json
}

# Prints the keys of etcd and their values, both in base64.
etcd_pairs() {
    curl -sf http://127.0.0.1:2379/v3/kv/range -d '{"key": "AA==", "range_end": "AA=="}' |
        jq '[.kvs[] | {key, value}]'
}

# Makes what a node shows to its peers, as src/cluster/secret.rs does.
peer_certificate() {
    python3 - <<'PYTHON' >authority.der
import hashlib, hmac, sys
root = hashlib.pbkdf2_hmac("sha256", open("secret", "rb").read(), b"reelfs cluster", 20000)
seed = hmac.digest(root, b"authority", "sha256")
sys.stdout.buffer.write(bytes.fromhex("302e020100300506032b657004220420") + seed)
PYTHON
    openssl req -x509 -key authority.der -subj '/CN=reelfs cluster' -out authority.pem
    openssl req -x509 -newkey ed25519 -nodes -keyout own.key -subj /CN=peer -out own.pem \
        -CA authority.pem -CAkey authority.der -addext basicConstraints=CA:FALSE
}

cluster() {
    local out=$fixtures/cluster-format-1 node title
    ip link set lo up
    make_origin
    printf 'the secret of the fixture' >secret
    etcd --data-dir etcd 2>/dev/null &
    for node in 1 2; do
        mkdir "mnt$node"
        reelfs mount origin "mnt$node" --cache-dir "cache$node" --cache-size 32MiB \
            --ssd-policy spa --placement-epoch 2s --cluster http://127.0.0.1:2379 \
            --cluster-secret-file secret --peer-listen "127.0.0.1:760$node"
    done
    reelfs warm mnt1/films/warmed.mkv
    for _ in 1 2 3; do play ../mnt1/films/warmed.mkv; done
    sleep 10
    mkdir -p "$out"
    cp secret "$out/secret"
    etcd_pairs >"$out/etcd.json"

    title=$(python3 -c '
import sqlite3
row = sqlite3.connect("cache1/index.db").execute("SELECT name, stamp FROM titles").fetchone()
print("/".join(f"{it % 2**64:016x}" for it in row))')
    peer_certificate
    printf 'GET /v1/%s HTTP/1.1\r\nRange: bytes=4096-4159\r\n\r\n' "$title" >"$out/request"
    curl -sfi --cacert authority.pem --cert own.pem --key own.key --range 4096-4159 \
        "https://127.0.0.1:7601/v1/$title" >"$out/response"
    openssl s_client -connect 127.0.0.1:7601 -cert own.pem -key own.key </dev/null 2>/dev/null |
        openssl x509 -outform der >"$out/certificate.der"
    reelfs unmount mnt1
    reelfs unmount mnt2
}

case $1 in
cache-1) cache 1 ;;
cache-2)
    cache 2 --record-trace trace.csv
    install -m 644 trace.csv "$fixtures/trace-format-1.csv"
    ;;
cluster) cluster ;;
*)
    echo "there is no fixture named $1; give cache-1, cache-2 or cluster" >&2
    exit 2
    ;;
esac
