"""Run a script as a user would, in a process of its own."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import randlin

PACKAGE = Path(randlin.__file__).parent

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, fork or /proc")

# `product` needs one small kernel, so a script that starts with an empty cache stays quick.
HEADER = """
import os, signal, sys, threading
import numpy as np
from scipy import sparse
import randlin
from randlin import _kernels, _threads

def product():
    assert _kernels.vector.sum_squares(0, 3, np.array([1.0, 2.0, 3.0])) == 14

def compilations():
    return sum(_kernels.vector.sum_squares.stats.cache_misses.values())
"""


def command(script, header=HEADER):
    return [sys.executable, "-X", "faulthandler", "-c", header + textwrap.dedent(script)]


def environment(**variables):
    values = os.environ | {"PYTHONPATH": PACKAGE.parent, "PYTHONSAFEPATH": 1} | variables
    return {name: str(value) for name, value in values.items()}


def run(script, header=HEADER, **variables):
    """Return what the script printed. It must exit with 0 and leave standard error empty."""
    done = subprocess.run(
        command(script, header),
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout.strip()


def install(site):
    """Copy the package into the folder `site`, without anything compiled."""
    return shutil.copytree(PACKAGE, site / "randlin", ignore=shutil.ignore_patterns("__pycache__"))
