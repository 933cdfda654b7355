"""Download an example's data into its folder. Its data.toml gives each file's address and SHA-256."""

import argparse
import gzip
import hashlib
import os
import sys
import tomllib
import urllib.request
from collections.abc import Iterator
from http.client import HTTPException
from pathlib import Path


def copies(target: Path) -> Iterator[bytes]:
    """What is at hand under this name: the file itself, or one in the folder that the tests read."""
    places = [target]
    if shared := os.environ.get("EMBERLINE_TEST_DATA"):
        places += [Path(shared, "data/spectra", target.name + ending) for ending in ("", ".gz")]
        places += [Path(shared, "data/sequence", target.name)]
    for place in filter(Path.is_file, places):
        yield place.read_bytes() if place.name == target.name else gzip.decompress(place.read_bytes())


def fetch(target: Path, url: str, sha256: str) -> None:
    content = next((each for each in copies(target) if hashlib.sha256(each).hexdigest() == sha256), None)
    if content is None:
        try:
            with urllib.request.urlopen(url, timeout=60) as reply:
                content = reply.read()
        except (OSError, HTTPException, ValueError) as error:
            sys.exit(f"Could not fetch {url}: {error}. Save that file by hand as {target}.")
        if hashlib.sha256(content).hexdigest() != sha256:
            sys.exit(f"{url} is not the expected file: its SHA-256 differs. Try again, or mend data.toml.")
    target.write_bytes(content)
    print(target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", help="its name, such as wasp39b, or its folder")
    folder = Path(__file__).parent / (name := parser.parse_args().example)
    folder = folder if folder.is_dir() else Path(name)
    if not (folder / "data.toml").is_file():
        names = sorted(each.parent.name for each in Path(__file__).parent.glob("*/data.toml"))
        sys.exit(f"There is no example {name}. Choose from {', '.join(names)}.")
    for name, origin in tomllib.loads((folder / "data.toml").read_text(encoding="utf-8")).items():
        fetch(folder / name, **origin)


if __name__ == "__main__":
    main()
