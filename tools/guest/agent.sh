#!/bin/bash
# Runs in the guest. It lays the cable from `unit1` to `eth1`, and then runs each script that the
# host puts in the shared folder.
modprobe -a 9pnet_virtio 9p
mount -t 9p -o trans=virtio,msize=512000 share /share
ip link add eth1 type veth peer name unit1 && ip link set eth1 up && ip link set unit1 up
systemd-notify --ready
exec 3<> <(:) # to wait on, since starting `sleep` is costly under emulation
while true; do
    if [ -e /share/job ]; then
        { read -r name && read -r seconds; } </share/job
        rm /share/job
        timeout "$seconds" bash -e -o pipefail "/share/$name.sh" >"/share/$name.out" 2>&1 </dev/null 3<&-
        echo $? >"/share/$name.status"
    fi
    read -r -t 0.2 -u 3
done
