"""Run ``shared.py FILE FUNCTION LIBRARY [reuse]``, and print a sample of the function's answer."""

import contextlib
import importlib
import runpy
import sys

path, name, library, *reusing = sys.argv[1:]
lib = importlib.import_module(library)
with lib.reuse() if reusing else contextlib.nullcontext():
    answer = runpy.run_path(path)[name](lib).answer
print(*answer[:: 1 + len(answer) // 200])
