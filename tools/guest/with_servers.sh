#!/usr/bin/env bash
# Inside the guest: starts an NFS server and Samba on its loopback, and then runs a command.
# Neither shares anything yet. What is to be shared must be mounted in /srv.
# Usage: tools/guest/run.sh tools/guest/with_servers.sh COMMAND [ARGUMENT...]
set -euo pipefail

if [[ ${GUEST:-} != inside ]]; then
    echo "This reconfigures the machine, so it runs only under tools/guest/run.sh." >&2
    exit 2
fi

start_nfs() {
    modprobe --all nfsd nfsv3 nfsv4
    mount -t nfsd nfsd /proc/fs/nfsd
    # What the packages' installation would have made.
    getent passwd _rpc >/dev/null || echo '_rpc:x:990:65534::/run/rpcbind:/usr/sbin/nologin' >>/etc/passwd
    mkdir -p /run/rpcbind /var/lib/nfs
    mount -t tmpfs nfs /var/lib/nfs
    mkdir /var/lib/nfs/v4recovery
    touch /var/lib/nfs/etab /var/lib/nfs/rmtab
    exportfs -i -o ro,fsid=0,no_subtree_check 127.0.0.1:/srv
    rpcbind
    rpc.mountd
    rpc.nfsd --host 127.0.0.1 --grace-time 10 16
    # No client has anything to reclaim. The kernel refuses this if it has seen that by itself.
    echo Y 2>/dev/null >/proc/fs/nfsd/v4_end_grace || true
}

start_samba() {
    modprobe cifs
    mkdir -p /etc/samba /var/log/samba /run/samba/state
    mkdir -m 1770 /run/samba/usershares
    cat >/etc/samba/smb.conf <<CONF
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
map to guest = bad user
guest account = root
read only = no
load printers = no
disable spoolss = yes
usershare path = /run/samba/usershares
usershare max shares = 10000
usershare allow guests = yes
private dir = /run/samba/state
state directory = /run/samba/state
cache directory = /run/samba/state
log file = /run/samba/log
CONF
    smbd --daemon
    for _ in {1..600}; do
        if (: </dev/tcp/127.0.0.1/445) 2>/dev/null; then return; fi
        sleep 0.2
    done
    cat /run/samba/log >&2
    return 1
}

# Being shared, it shows the servers what is mounted in it from another mount namespace.
mkdir -p /srv
mount -t tmpfs -o mode=755 --make-shared srv /srv
start_samba &
start_nfs
wait $!
exec "$@"
