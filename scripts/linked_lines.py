#!/usr/bin/env python3
"""Count the lines of Orthant that a user of the library links.

    scripts/linked_lines.py [COMMIT...]

It counts every line, comments and blank ones too, of each `.rs` file under `src/` of the
`orthant` crate and of the workspace's crates that it depends on. It leaves out tests: `tests/`
and `scenarios/` folders, `tests.rs`, and a `#[cfg(test)]` module at the end of a file. It also
leaves out a file that is behind a Cargo feature, if `cargo tree` says that the feature is off.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TEST_PATHS = {"tests", "scenarios", "tests.rs"}
TEST_MODULE = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{\n.*?^\}\n", re.MULTILINE | re.DOTALL)
OPTIONAL_MODULE = re.compile(r'^#\[cfg\(feature = "(.+)"\)\]\nmod (\w+);', re.MULTILINE)


def linked_crates(checkout: Path) -> dict[str, list[str]]:
    """Our crates that cargo builds for the library, each with its features."""
    command = "cargo tree --quiet --locked --package orthant --edges normal --prefix none --format"
    tree = subprocess.check_output([*command.split(), "{p} [{f}]"], cwd=checkout, text=True)
    crates = re.findall(r"^(orthant\S*) .*\[(.*)\]", tree, re.MULTILINE)
    return {crate: features.split(",") for crate, features in crates}


def switched_off(file: Path, features: list[str]) -> Iterator[Path]:
    """The modules that `file` declares under a feature that is off."""
    folder = file.parent if file.stem in ("lib", "mod") else file.with_suffix("")
    for feature, module in OPTIONAL_MODULE.findall(file.read_text()):
        if feature not in features:
            yield folder / f"{module}.rs"


def count_crate(source: Path, features: list[str]) -> int:
    files = {f for f in source.rglob("*.rs") if TEST_PATHS.isdisjoint(f.relative_to(source).parts)}
    files -= {module for file in files for module in switched_off(file, features)}
    return sum(TEST_MODULE.sub("", file.read_text()).count("\n") for file in files)


def count(commit: str) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as checkout:
        packed = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", checkout], input=packed, check=True)
        return {
            crate: count_crate(Path(checkout, "crates", crate, "src"), features)
            for crate, features in linked_crates(Path(checkout)).items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commits", nargs="*", default=["HEAD"], metavar="COMMIT")
    commits = parser.parse_args().commits
    counts = [count(commit) for commit in commits]

    print(" " * 16, *(f"{commit[:10]:>10}" for commit in commits))
    for crate in sorted(set().union(*counts)):
        print(f"{crate:16}", *(f"{lines.get(crate, 0):10,}" for lines in counts))
    print(f"{'total':16}", *(f"{sum(lines.values()):10,}" for lines in counts))


if __name__ == "__main__":
    main()
