"""Run the python blocks of each release's docs, unchanged, on the installed randlin."""

import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

RELEASES = {"0.1.0": "e3d6be3", "0.2.0": "be8797c"}
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# It extends randlin through private names, which carry no promise.
INTERNAL = "docs/contributing.md"


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words], cwd=Path(__file__).parents[1], encoding="utf-8")


def _runs(commit: str, page: str) -> bool:
    blocks = [textwrap.dedent(code) for _, code in BLOCK.findall(_git("show", f"{commit}:{page}"))]
    if not blocks:
        return True
    print(f"{commit}:{page}", flush=True)
    program = "\n".join(["import matplotlib; matplotlib.use('agg')", *blocks])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", program]
        return subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL).returncode == 0


if __name__ == "__main__":
    failed = [
        f"{page} of {version}"
        for version, commit in RELEASES.items()
        for page in _git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").splitlines()
        if page.endswith(".md") and page != INTERNAL and not _runs(commit, page)
    ]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
