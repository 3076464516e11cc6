#!/sbin/busybox sh
# The first process of the test VM.
/sbin/busybox mkdir -p /bin /proc /sys /dev /run /tmp /etc /var
/sbin/busybox --install -s /bin
export PATH=/sbin:/bin TCPSLICE_BINARY=/sbin/tcpslice

# An initramfs cannot be a mount's parent in another namespace, so move to a tmpfs first.
if [ "$1" != moved ]; then
    mkdir /moved
    mount -t tmpfs -o mode=755 root /moved
    for entry in /*; do
        [ "$entry" = /moved ] || cp -a "$entry" /moved/
    done
    exec switch_root /moved /init moved
fi

mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mount -t cgroup2 none /sys/fs/cgroup
mount -t bpf bpf /sys/fs/bpf
chmod 1777 /tmp
ln -s /run /var/run
echo "127.0.0.1 localhost" >/etc/hosts
/sbin/ip link set lo up
/sbin/modprobe -a tun tcp_bbr tcp_dctcp

echo "Linux $(uname -r)"
filters=$(cat /filters)
status=0
if [ -f /benchmark ]; then
    /sbin/tcpslice-bench $(cat /benchmark) || status=1
else
    # `unemulated` tests need more speed than an emulated CPU has, or tools that are not here.
    [ -n "$filters" ] || runner="sh /kernel-tests.sh /sbin/tcpslice"
    $runner /sbin/kernel --ignored --test-threads=1 --color=never --nocapture --skip unemulated $filters || status=1
    /sbin/optional_modules --ignored --test-threads=1 --color=never --nocapture $filters || status=1
fi
[ $status = 0 ] && echo "@PASSED@"
poweroff -f
