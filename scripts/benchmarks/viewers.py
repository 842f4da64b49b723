#!/usr/bin/env python3
"""Offers one disk more viewers than it can carry, each of its own footage, beside eight exports.

Give it an empty directory on a hard disk with 15 GiB free.
"""

import argparse

from harness import empty_directory, fresh_site


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--viewers", type=int, default=300)
    args = parser.parse_args()
    with fresh_site(args.binary, [args.disk]) as site, site.serving([args.disk], "15GiB"):
        print(
            site.run("bench", f"--viewers={args.viewers}", "--exports=8", "--length=60s", "--yes")
        )


if __name__ == "__main__":
    main()
