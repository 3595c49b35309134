"""The command line that the benchmarks share."""

import argparse
from pathlib import Path


def run(name, description, parts, arguments=None):
    """Run the parts named in `arguments`, by default all, and print what each returns."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="few replications, for a smoke test")
    parser.add_argument("--plots", type=Path, default=Path(), help="the folder for any figures")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for part in options.parts or parts:
        print(f"## {part}\n\n{parts[part](options)}", flush=True)
