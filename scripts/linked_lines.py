#!/usr/bin/env python3
"""Count the lines of Orthant that a user of the library links.

    scripts/linked_lines.py [COMMIT...]

It counts every line, comments and blank ones too, of each `.rs` file under `src/` of the
`orthant` crate and of the workspace's crates that it depends on. It leaves out tests: `tests/`
and `scenarios/` folders, `tests.rs`, and a `#[cfg(test)]` module at the end of a file.
"""

import argparse
import io
import re
import subprocess
import tarfile
import tomllib
from pathlib import Path, PurePosixPath

TEST_PATHS = {"tests", "scenarios", "tests.rs"}
TEST_MODULE = re.compile(rb"^#\[cfg\(test\)\]\nmod \w+ \{\n.*?^\}\n", re.MULTILINE | re.DOTALL)


def files_at(commit: str) -> dict[PurePosixPath, bytes]:
    root = Path(__file__).parent.parent
    packed = subprocess.check_output(["git", "archive", f"{commit}:crates"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        opened = ((member.name, archive.extractfile(member)) for member in archive)
        return {PurePosixPath(name): file.read() for name, file in opened if file}


def linked_crates(files: dict[PurePosixPath, bytes], crate: str) -> set[str]:
    manifest = files.get(PurePosixPath(crate, "Cargo.toml"))
    if manifest is None:
        return set()
    dependencies = tomllib.loads(manifest.decode()).get("dependencies", {})
    return {crate}.union(*(linked_crates(files, name) for name in dependencies))


def count(commit: str) -> dict[str, int]:
    files = files_at(commit)
    lines = dict.fromkeys(linked_crates(files, "orthant"), 0)
    for path, text in files.items():
        crate, *rest = path.parts
        is_source = crate in lines and rest[0] == "src" and path.suffix == ".rs"
        if is_source and TEST_PATHS.isdisjoint(rest):
            lines[crate] += TEST_MODULE.sub(b"", text).count(b"\n")
    return lines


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
