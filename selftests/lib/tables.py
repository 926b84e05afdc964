# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Large tables, and the memory that the kernel holds."""


def crowd(count, salt=0):
    """Rows that share addresses of 198.18.0.0/15, sixty to each."""
    rows = []
    for n in range(count):
        address, psid = divmod(n, 60)
        b4 = f"2001:db8:f{salt:x}::{(n >> 16) + 1:x}:{n & 0xFFFF:x}"
        rows.append(f"{b4},198.18.{address >> 8}.{address & 0xFF},psid={psid + 1}/6\n")
    return "".join(rows)


def kernel_megabytes():
    """Memory in use that is neither a process's nor a file's."""
    with open("/proc/meminfo") as file:
        sizes = {line.split(":")[0]: int(line.split()[1]) for line in file}
    with open("/proc/zoneinfo") as file:
        free_on_cpu_lists = 4 * sum(int(line.split()[1]) for line in file if line.split()[0] == "count:")
    others = sum(sizes[name] for name in ("MemFree", "AnonPages", "Cached", "SReclaimable"))
    return (sizes["MemTotal"] - others - free_on_cpu_lists) / 1024


def frees_at_once():
    """KASAN keeps freed memory in quarantine."""
    with open("/proc/kallsyms") as file:
        return "kasan_quarantine_put" not in file.read()
