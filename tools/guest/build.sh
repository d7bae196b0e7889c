#!/usr/bin/env bash
# Puts what the guest needs in target/guest: a kernel, an initial RAM disk, and the servers.
# The packages are unpacked and not installed, since installing them would start those servers here.
# GUEST_KERNEL names another kernel package than Debian's current one.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH=$PATH:/usr/sbin:/sbin

declare -ar programs=(busybox-static nfs-kernel-server samba cifs-utils btrfs-progs)
declare -r guest=$PWD/target/guest kernel_package=${GUEST_KERNEL:-linux-image-amd64}

if [[ $(uname -m) != x86_64 ]]; then
    echo "The guest runs this machine's programs on an x86-64 kernel, and this is $(uname -m)." >&2
    exit 1
fi

mkdir -p "$guest"
work=$(mktemp -d "$guest/partial.XXXXXX")
trap 'rm -rf "$work"' EXIT

# unpack FOLDER PACKAGE...
unpack() {
    local -r folder=$1
    mkdir -p "$work/debs" "$folder"/usr/{bin,sbin,lib}
    # As on the machine itself, so that a package's /sbin does not hide the link of that name.
    ln -s usr/bin usr/sbin usr/lib "$folder"
    (cd "$work/debs" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "${@:2}")
    for deb in "$work"/debs/*.deb; do
        dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$folder"
    done
    rm -r "$work/debs"
}

# The guest sees this machine's files too, so it needs only the dependencies that are missing here.
missing_dependencies() {
    apt-get --simulate --no-install-recommends install "${programs[@]}" | awk '$1 == "Inst" { print $2 }'
}

build_programs() {
    local packages
    packages=$({ printf '%s\n' "${programs[@]}" && missing_dependencies; } | sort -u)
    mapfile -t packages <<<"$packages"
    unpack "$work/programs" "${packages[@]}"
    mv -T "$work/programs" "$guest/programs"
}

# The modules that the guest needs to reach this machine's files, numbered in the order of loading.
copy_boot_modules() {
    local -r kernel=$1 version=$2 folder=$3
    local -i order=100
    modprobe --dirname "$kernel" --set-version "$version" --show-depends --all \
        virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r module; do
            cp "$module" "$folder/$((order++))-$(basename "$module")"
        done
}

build_kernel() {
    local -r kernel=$work/kernel initrd=$work/initrd
    local image version
    # A package such as linux-image-amd64 only depends on the one that has the kernel.
    image=$(apt-cache depends "$kernel_package" | awk '/Depends: linux-image-/ { print $2 }' | head -1)
    unpack "$kernel" "${image:-$kernel_package}"
    version=$(ls "$kernel/lib/modules")
    depmod --basedir "$kernel" "$version"
    mv "$kernel/boot/vmlinuz-$version" "$kernel/vmlinuz"

    mkdir -p "$initrd/modules"
    cp "$guest/programs/bin/busybox" "$initrd"
    copy_boot_modules "$kernel" "$version" "$initrd/modules"
    # It is only a hand-over, so that a change to boot.sh needs no new RAM disk.
    cat >"$initrd/init" <<'INIT'
#!/busybox sh
for module in /modules/*; do /busybox insmod "$module"; done
/busybox mkdir /job
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L job /job
exec /busybox sh /job/boot.sh
INIT
    chmod +x "$initrd/init"
    (cd "$initrd" && find . | ./busybox cpio -o -H newc 2>/dev/null) >"$kernel/initrd"
    mv -T "$kernel" "$guest/$kernel_package"
}

[[ -d $guest/programs ]] || build_programs
[[ -d $guest/$kernel_package ]] || build_kernel
