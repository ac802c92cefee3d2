#!/usr/bin/env bash
# Usage: boot.sh NAME DIRECTORY LOWER-LAYERS HOSTS-FILE PACKAGES
# The first process of a node's namespaces: mounts its root and becomes its systemd.
set -euo pipefail
name=$1 directory=$2 layers=$3 hosts=$4 packages=$5

cd "$directory"
mkdir upper work root
mount -t overlay overlay -o "lowerdir=$layers,upperdir=$PWD/upper,workdir=$PWD/work" root
cd root
echo "$name" >etc/hostname
hostname "$name"
mount --bind -o ro "$hosts" etc/hosts
mount --mkdir --bind -o ro "$packages" mnt/packages

# The kernel's settings and devices are the host's, so the node may change none of them.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do
    touch "dev/$device"
    mount --bind "/dev/$device" "dev/$device"
done
mount --mkdir -t devpts -o newinstance,ptmxmode=666,mode=620,gid=5 devpts dev/pts
ln -s pts/ptmx dev/ptmx

pivot_root . .
umount --lazy .
mount --make-rshared /
dropped=-sys_module,-sys_time,-sys_rawio,-sys_boot,-syslog,-audit_control,-audit_read,-wake_alarm
exec env -i container=other /usr/bin/setpriv --bounding-set "$dropped" /lib/systemd/systemd
