# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What the selftests share."""
