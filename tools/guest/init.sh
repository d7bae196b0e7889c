# shellcheck shell=bash
# The guest's first process. It runs the command that run.sh was given, and turns the guest off.
set -e
declare kernel folder writable
declare -a command
# shellcheck source=/dev/null
. /run/settings
export PATH=/usr/sbin:/usr/bin HOME=/root TMPDIR=/run/tmp GUEST=inside

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ln -s /proc/self/fd /dev/fd
mkdir -m 1777 /dev/shm "$TMPDIR"
mkdir -p /lib/modules
mount --bind "$kernel/lib/modules" /lib/modules
modprobe --all fuse loop
chmod 666 /dev/fuse
/run/busybox ip link set lo up
/run/busybox hostname localhost
[[ -z $writable ]] || mount -t 9p -o trans=virtio,version=9p2000.L writable "$writable"

exec 3>/dev/ttyS1
stty raw <&3
status=0
(cd "$folder" && "${command[@]}") </dev/null >&3 2>&3 3>&- || status=$?
# A change to a terminal's settings waits until its output has gone.
stty raw <&3
echo $status >/dev/ttyS2
exec /run/busybox poweroff -n -f
