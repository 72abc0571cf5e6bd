import shlex

import pytest

from randlin._cli import main
from tests.cli.common import MATRIX, VECTOR, write


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("A.mtx", MATRIX)
    write("b.txt", VECTOR)


@pytest.fixture
def refused(capsys):
    def check(arguments, *causes, status=2):
        assert main(shlex.split(arguments)) == status
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("randlin: ")
        assert [cause for cause in causes if cause not in line] == [], line

    return check
