"""Prints the relay nearest to a target."""

import argparse
import sys
import tomllib
from pathlib import Path

from .codec import Invalid
from .lookup import lookup
from .network import PUBLIC_KEY_TEXT, Network, to_text


def main() -> None:
    parser = argparse.ArgumentParser(prog="orthant_client", description=__doc__)
    parser.add_argument("network", type=Path, help="a network file")
    parser.add_argument("target", help="key:<text> or node:<public key>")
    arguments = parser.parse_args()
    try:
        network = Network.parse(arguments.network.read_text(encoding="utf-8"))
        result = lookup(network, network.target(arguments.target))
    except (Invalid, OSError, tomllib.TOMLDecodeError) as error:
        sys.exit(f"error: {error}")
    print(f"node:{to_text(PUBLIC_KEY_TEXT, result.nearest.key)}")
    print(
        f"{result.answered} relays answered, {result.verified} contacts verified", file=sys.stderr
    )


if __name__ == "__main__":
    main()
