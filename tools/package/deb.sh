#!/usr/bin/env bash
# Makes a Debian package of programs that have been built, and prints its path.
# Usage: tools/package/deb.sh FOLDER_OF_PROGRAMS OUTPUT_FOLDER
set -euo pipefail
umask 022

programs=$(realpath "${1:?give the folder that holds reelfs and reelfs-sim}")
output=$(realpath -m "${2:?give a folder for the package}")
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
declare -r programs output work
declare -r root=$work/root
declare -r share=$root/usr/share
trap 'rm -rf "$work"' EXIT

mkdir -p "$output" "$work/debian" "$root"/{DEBIAN,etc/reelfs,usr/sbin} \
    "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
for name in reelfs reelfs-sim; do
    install -D --strip "$programs/$name" "$root/usr/bin/$name"
    "$programs/$name" man "$share/man/man1"
    "$programs/$name" completions bash >"$share/bash-completion/completions/$name"
    "$programs/$name" completions zsh >"$share/zsh/vendor-completions/_$name"
    "$programs/$name" completions fish >"$share/fish/vendor_completions.d/$name.fish"
done
ln -s ../bin/reelfs "$root/usr/sbin/mount.fuse.reelfs"
install -Dm644 -t "$share/man/man8" tools/package/mount.fuse.reelfs.8
install -Dm644 -t "$root/usr/lib/systemd/system" tools/package/reelfs@.service
install -Dm644 -t "$share/doc/reelfs" README.md tools/package/example.conf
install -Dm644 -t "$share/doc/reelfs/docs" docs/*.*
install -Dm644 -t "$share/doc/reelfs/docs/plots" docs/plots/*
{
    echo "reelfs is under the MIT licence below, or at your option under the Apache License 2.0,"
    echo "which is in /usr/share/common-licenses/Apache-2.0."
    echo
    cat LICENSE-MIT
} >"$share/doc/reelfs/copyright"
gzip -9n "$share"/man/man?/*

# A running mount keeps its old program until it is restarted, so an upgrade stops no film.
cat >"$root/DEBIAN/postinst" <<'END'
#!/bin/sh
set -e
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
END
chmod 755 "$root/DEBIAN/postinst"
cp "$root/DEBIAN/postinst" "$root/DEBIAN/postrm"

touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/*)
version=$("$programs/reelfs" --version)
architecture=$(dpkg --print-architecture)
declare -r libraries=${libraries#*=} version=${version#* } architecture
cat >"$root/DEBIAN/control" <<END
Package: reelfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-reelfs maintainers} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: $libraries, fuse3
Section: utils
Priority: optional
Description: caching FUSE filesystem for media libraries on slow storage
 reelfs serves a library on hard disks, NFS, SMB or a cloud mount through RAM
 and an SSD. It holds SSD writes to a daily budget, and checks every cached
 byte. reelfs-sim sizes a cache from a recorded trace.
END

declare -r package=$output/reelfs_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
