"""Release 0.1's source, from this clone's history."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

RELEASE = "b3905cc"  # 0.1.0


def first_release(folder):
    """The PYTHONPATH under which `emberline` is that release. None if the clone lacks it."""
    exported = subprocess.run(
        ["git", "-C", Path(__file__).parents[2], "archive", RELEASE], capture_output=True
    )
    if exported.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(exported.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return os.pathsep.join(str(folder / each) for each in ("client", "server", "shared"))
