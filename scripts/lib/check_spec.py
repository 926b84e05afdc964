#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""check_spec.py SPEC SCHEMA: checks a netlink spec against the kernel's schema."""

import sys
from pathlib import Path

import jsonschema
import yaml


def main() -> None:
    spec, schema = (yaml.safe_load(Path(name).read_text()) for name in sys.argv[1:])
    jsonschema.Draft7Validator(schema).validate(spec)


if __name__ == "__main__":
    main()
