"""A server's latency under load, on loopback. Run it on an otherwise idle machine."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.load import apply_load
from support.servers import Server


def load(folder: Path, clients: int, rounds: int) -> None:
    with Server(folder, "--workers", 1) as server:
        result = apply_load(server, clients, rounds=rounds)
    print("| Call | Count | Median, ms | 95 %, ms | Longest, ms |\n|---|---|---|---|---|")
    for kind, seconds in result.seconds.items():
        figures = " | ".join(f"{1000 * each:.0f}" for each in np.percentile(seconds, [50, 95, 100]))
        print(f"| {kind} | {len(seconds)} | {figures} |")
    print(f"\nStatuses: {dict(result.statuses)}. The long job was {result.long_job['state']} at the end.")
    print(f"The API's memory after each wave, MB: {', '.join(f'{each / 1e6:.0f}' for each in result.memory)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=10, help="for each client, in each of four waves")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        load(Path(scratch), options.clients, options.rounds)
