"""Print text that comes from a file, or from a file's name."""

import sys
from typing import TextIO


def show(line: str, stream: TextIO | None = None) -> None:
    """Print one line, with escapes for what would steer a terminal or has no code in the stream."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
