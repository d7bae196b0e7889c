#!/usr/bin/env bash
# Runs a command as root in an emulated machine with Debian's kernel, and ends with its status.
# The guest has no network. It sees this machine's files, and its changes to them stay in its memory.
# Usage: tools/guest/run.sh COMMAND [ARGUMENT...]
#
#   GUEST_SECONDS   the time limit, after which the status is 124 (600)
#   GUEST_KERNEL    the kernel's package, as it was given to `tools/setup.sh shares`
#   GUEST_WRITABLE  a folder whose changes do reach this machine (none)
set -euo pipefail
tools=$(dirname "$(realpath "$0")")
guest=$(realpath -m "$tools/../../target/guest")
kernel=$guest/${GUEST_KERNEL:-linux-image-amd64}

if (($# == 0)); then
    echo "usage: $0 COMMAND [ARGUMENT...]" >&2
    exit 2
elif [[ ! -d $kernel ]]; then
    echo "There is no $kernel. Run: tools/setup.sh shares" >&2
    exit 2
fi

job=$(mktemp -d --tmpdir reelfs-guest-XXXXXX)
trap 'rm -rf "$job"' EXIT
cp "$tools/boot.sh" "$tools/init.sh" "$job"
writable=${GUEST_WRITABLE:+$(realpath -e "$GUEST_WRITABLE")}
{
    printf '%s=%q\n' kernel "$kernel" folder "$PWD" writable "$writable"
    echo "command=(${*@Q})"
} >"$job/settings"

# share TAG FOLDER [OPTION]
declare -a shares=()
share() { shares+=(-virtfs "local,mount_tag=$1,path=${2//,/,,},security_model=none,multidevs=remap${3:+,$3}"); }
share job "$job" readonly=on
share host / readonly=on
share programs "$guest/programs" readonly=on
[[ -z $writable ]] || share writable "$writable"

# With fixed addresses, QEMU translates a program once and not at each of its starts.
for_speed='norandmaps mitigations=off cryptomgr.notests init_on_alloc=0'

# The three serial ports carry the kernel's messages, the command's output and its status.
cores=$(nproc)
timeout --foreground "${GUEST_SECONDS:-600}" qemu-system-x86_64 \
    -accel tcg -cpu Nehalem -smp $((cores < 4 ? cores : 4)) -m 3G \
    -nodefaults -nic none -display none -no-reboot \
    -kernel "$kernel/vmlinuz" -initrd "$kernel/initrd" \
    -append "console=ttyS0 quiet panic=-1 $for_speed" "${shares[@]}" \
    -serial "file:$job/console" -serial stdio -serial "file:$job/status" </dev/null || failure=$?

status=$(tr -dc 0-9 <"$job/status")
if [[ -z $status ]]; then
    echo "The guest stopped before its command did. The last of its console:" >&2
    tail -n 40 "$job/console" >&2
fi
exit "${status:-${failure:-125}}"
