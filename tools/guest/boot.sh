# shellcheck shell=sh
# Runs in the guest's RAM disk, where there is only busybox. It makes the root out of three
# layers: the guest's own changes, the host's files, and the unpacked servers.
set -e
options=ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000
/busybox mkdir -p /host /programs /changes /merged
/busybox mount -t 9p -o $options host /host
/busybox mount -t 9p -o $options programs /programs
/busybox mount -t tmpfs -o mode=755 changes /changes
/busybox mkdir /changes/upper /changes/work
/busybox mount -t overlay -o lowerdir=/host:/programs,upperdir=/changes/upper,workdir=/changes/work root /merged
/busybox mount -t tmpfs -o mode=755 run /merged/run
/busybox cp /job/init.sh /job/settings /busybox /merged/run
exec /busybox switch_root /merged /bin/bash /run/init.sh
