#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# The first process of User-Mode Linux. It sets up what virtme-ng does in QEMU, and runs the job
# whose folder is in $SDAFTR_JOB.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
mkdir -p /run/tmp/{changes,work}
mount -t overlay -o lowerdir=/tmp,upperdir=/run/tmp/changes,workdir=/run/tmp/work tmp /tmp
mount -t hostfs -o "$SDAFTR_JOB" job "$SDAFTR_JOB"
mkdir -p /dev/{pts,shm}
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin && ln -s fd/1 /dev/stdout && ln -s fd/2 /dev/stderr
ip link set lo up

"$SDAFTR_JOB/run" </dev/null >>"$SDAFTR_JOB/stdout" 2>>"$SDAFTR_JOB/stderr"
sync
exec busybox poweroff -f
