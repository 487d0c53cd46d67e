#!/bin/bash
# `image.sh FOLDER` builds the guest there: Debian 12 for arm64, without the package. Each part is
# built only if it is absent, so delete a part, or the folder, to have it built again.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1" && cd "$1"
PATH=$PATH:/usr/sbin:/sbin

# `part NAME` has the function NAME fill a folder, which gets that name only when it is complete.
part() {
    [ ! -e "$1" ] || return 0
    echo "Building the guest: $1" >&2
    rm -rf "$1.new" && mkdir "$1.new"
    (cd "$1.new" && "$1") >&2
    mv "$1.new" "$1"
}

root() {
    local system=systemd,systemd-sysv,udev,dbus,kmod,sudo,iproute2,procps,tzdata,e2fsprogs
    local peers=chrony,linuxptp,mosquitto,mosquitto-clients,alsa-utils,socat,bash-completion
    python "$here/with_binfmt.py" mmdebstrap --mode=root --arch=arm64 --variant=apt \
        --include="$system,python3-venv,$peers" bookworm root.tar
}

# Debian's kernel, and what it takes to build modules for it and for its Python.
debian() {
    mkdir -p apt/lists/partial && touch apt/status
    tar -xOf ../root/root.tar ./etc/apt/sources.list >apt/sources.list
    local host apt image
    host=$(dpkg --print-architecture)
    apt=(-q -o APT::Architecture=arm64 -o "APT::Architectures=arm64,$host" -o APT::Sandbox::User=root
        -o "Dir::State=$PWD/apt" -o "Dir::State::status=$PWD/apt/status" -o "Dir::Cache=$PWD/apt"
        -o "Dir::Etc::SourceList=$PWD/apt/sources.list" -o Dir::Etc::SourceParts=-)
    apt-get "${apt[@]}" update
    image=$(apt-cache "${apt[@]}" depends linux-image-arm64 | grep -om1 '6\.1\.[0-9.-]*-arm64')
    apt-get "${apt[@]}" download "linux-image-$image" "linux-headers-$image" linux-source-6.1 \
        "linux-headers-${image%-arm64}-common" "linux-kbuild-6.1:$host" busybox-static \
        libpython3.11-dev libasound2-dev libasound2
    for file in *.deb; do dpkg-deb -x "$file" .; done
    rm -r apt ./*.deb
    cp "boot/vmlinuz-$image" vmlinuz
    echo "$image" >version
}

# The kernel's dummy IIO converter and IIO timer, which Debian does not build.
iio() {
    local debian=$PWD/../debian headers
    headers=$debian/usr/src/linux-headers-$(cat "$debian/version")
    tar -xf "$debian/usr/src/linux-source-6.1.tar.xz" --wildcards --transform 's,.*/,,' \
        '*/iio/industrialio-configfs.c' '*/iio/industrialio-sw-*.c' '*/iio-trig-hrtimer.c' \
        '*/iio/dummy/iio_simple_dummy*'
    cat >Kbuild <<'END'
obj-m := industrialio-configfs.o industrialio-sw-device.o industrialio-sw-trigger.o
obj-m += iio-trig-hrtimer.o iio_dummy.o
iio_dummy-y := iio_simple_dummy.o iio_simple_dummy_buffer.o
ccflags-y := -DCONFIG_IIO_SIMPLE_DUMMY_BUFFER=1
END
    sed -i "s, /usr/src/, $debian/usr/src/," "$headers/Makefile"
    make -s -C "$headers" M="$PWD" ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu- \
        CC=aarch64-linux-gnu-gcc modules
}

# A wheel of pyalsaaudio, as `pip wheel pyalsaaudio` makes it on an arm64 machine.
alsa() {
    local usr=$PWD/../debian/usr version=0.11.0 info
    python -m pip download -q --no-deps --no-binary pyalsaaudio "pyalsaaudio==$version"
    tar -xf ./*.tar.gz --strip-components=1
    info=pyalsaaudio-$version.dist-info
    aarch64-linux-gnu-gcc -shared -fPIC -O2 -w -I"$usr/include/python3.11" -idirafter "$usr/include" \
        "$(find . -name alsaaudio.c)" "$usr/lib/aarch64-linux-gnu/libasound.so.2" -o alsaaudio.so
    mkdir "$info" && cp PKG-INFO "$info/METADATA" && touch "$info/RECORD"
    printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: false\n' >"$info/WHEEL"
    python -m zipfile -c "pyalsaaudio-$version-cp311-cp311-linux_aarch64.whl" alsaaudio.so "$info"
}

released() { python -m guest.released .; }

disk() {
    local version modules
    version=$(cat ../debian/version)
    mkdir tree && tar -xf ../root/root.tar -C tree --numeric-owner
    modules=tree/usr/lib/modules/$version
    mkdir -p "$modules/extra" tree/share tree/home/engineer
    cp -a ../debian/lib/modules/"$version"/. "$modules" && cp ../iio/*.ko "$modules/extra"
    depmod -b tree "$version"
    cp -a ../released tree/srv/released

    echo gateway >tree/etc/hostname
    printf '127.0.0.1 localhost gateway\n' >tree/etc/hosts
    : >tree/etc/resolv.conf
    echo '/dev/vda / ext4 defaults 0 1' >tree/etc/fstab
    sed -i /^pool/d tree/etc/chrony/chrony.conf
    echo 'engineer:x:1000:1000::/home/engineer:/bin/bash' >>tree/etc/passwd
    echo 'engineer:*:20000::::::' >>tree/etc/shadow
    echo 'engineer:x:1000:' >>tree/etc/group
    echo 'engineer ALL=(ALL) NOPASSWD: ALL' >tree/etc/sudoers.d/engineer
    chown 1000:1000 tree/home/engineer
    install "$here/agent.sh" tree/usr/local/sbin/agent
    printf '[Unit]\nBefore=recorder.service\n[Service]\nType=notify\nNotifyAccess=all\nCPUWeight=300\nExecStart=/usr/local/sbin/agent\n' \
        >tree/etc/systemd/system/agent.service
    ln -s ../agent.service tree/etc/systemd/system/multi-user.target.wants/
    rm -f tree/etc/systemd/system/timers.target.wants/*
    mke2fs -q -t ext4 -d tree disk.img 3G

    # The disk's driver and ext4 are modules, so the kernel needs this to reach its root.
    mkdir -p early/{bin,dev,root} && cp ../debian/bin/busybox early/bin
    printf '#!/bin/busybox sh\nbusybox mount -t devtmpfs none /dev\n' >early/init
    for name in virtio_mmio virtio_blk crc32c_generic jbd2 mbcache crc16 ext4; do
        cp "$(find "$modules" -name "$name.ko")" early
        echo "busybox insmod /$name.ko" >>early/init
    done
    printf 'busybox mount -t ext4 -o ro /dev/vda /root\nexec busybox switch_root /root /sbin/init\n' >>early/init
    chmod +x early/init
    (cd early && find . | cpio --quiet -o -H newc) >initrd
    rm -rf tree early
}

for name in root debian iio alsa released disk; do part "$name"; done
