# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# For a copy of this folder under tools/testing/selftests. Anywhere else, use ./run.

TEST_PROGS := $(wildcard *.py)
TEST_FILES := alerts.yml settings
TEST_GEN_MODS_DIR := nic
TEST_INCLUDES := $(wildcard lib/*.py)

include ../lib.mk
