#!/usr/bin/env bash
# Uses the committed state of this repository from outside the checkout, as its users do.
#
#   scripts/outside.sh example    builds and runs the README's program, with a git dependency, and then
#                                 checks that Orthant changes nothing in the rest of a program
#   scripts/outside.sh install    runs `cargo install` from a git URL, and then the demo
#   scripts/outside.sh archives   builds from the `cargo package` archives alone, and runs the demo
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
# A URL names a branch, and a checkout need not be on one.
git init --quiet --bare --initial-branch main orthant.git
git -C orthant.git fetch --quiet --update-shallow "$repository" HEAD:main
url=file://$scratch/orthant.git

readme_block() {
    awk -v fence='```'"$1" '$0 == fence { inside = 1; next } inside && /^```/ { exit } inside' "$repository/README.md"
}

case ${1:-} in
example)
    mkdir -p program/src
    cd program
    printf '[package]\nname = "program"\nedition = "2024"\n\n[profile.dev]\ndebug = false\n\n' >Cargo.toml
    readme_block toml | sed "s|<this repository's URL>|$url|" >>Cargo.toml
    readme_block rust >src/main.rs
    cp "$repository/Cargo.lock" .
    test "$(wc -l <src/main.rs)" -lt 20
    test "$(cargo run --quiet)" = hello

    # Cargo merges features across a program. Those listed only add items to their crates.
    cargo tree --quiet --package orthant --edges normal --prefix none --format '{p} {f}' |
        awk '{ print $1, $3 }' | sort -u >features
    shared=$(awk '!/^#/ { print $1 }' "$repository/scripts/outside/features.txt" | paste -sd '|')
    diff <(awk '!/^#/ && $2 != "absent"' "$repository/scripts/outside/features.txt" | sort) <(grep -E "^($shared) " features)

    echo 'rustls = { version = "0.23", default-features = false, features = ["std", "ring"] }' >>Cargo.toml
    cp "$repository/scripts/outside/beside_ring.rs" src/main.rs
    cargo run --quiet
    ;;
install)
    cargo install --quiet --locked --git "$url" --root installed orthant-cli "${@:2}"
    installed/bin/orthant demo
    ;;
archives)
    git clone --quiet "$url" checkout
    (cd checkout && cargo package --quiet --workspace --no-verify --target-dir ../packaged)
    mkdir unpacked
    for archive in packaged/package/*.crate; do tar -xf "$archive" -C unpacked; done
    rm -rf checkout
    patches=()
    for folder in unpacked/*; do
        name=$(basename "${folder%-*}")
        patches+=(--config "patch.crates-io.$name.path='$scratch/$folder'")
    done
    cargo "${patches[@]}" run --quiet --manifest-path unpacked/orthant-cli-*/Cargo.toml -- demo
    ;;
*)
    sed -n '2,7s/^# \{0,1\}//p' "$repository/scripts/outside.sh" >&2
    exit 2
    ;;
esac
