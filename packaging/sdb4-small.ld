/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The profile "small" aborts on a panic, so it needs no tables for unwinding. They take 200 kB. */
SECTIONS { /DISCARD/ : { *(.eh_frame) } } INSERT AFTER .text;
