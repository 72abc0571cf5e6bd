"""Read the LIBSVM and SVMlight format: on each line a label, then ``index:value`` pairs."""

import re

import numpy as np
from scipy.sparse import csr_array

from randlin._cli._files._decoding import unexpected
from randlin._cli._files._numbers import REAL
from randlin._cli._files._opening import require_modest
from randlin._cli._files._stored import Stored, loaded

# Comments and samples without features may come before the first pair.
_OPENING = re.compile(
    rb"(?:[ \t]*+[-+.\deE]*+[ \t]*+(?:#.*+)?\n)*+"
    rb"[ \t]*+[-+.,\deE]++[ \t]++(?:qid|\d++):[^\s:;]++\s"
)
_SAMPLE = re.compile(rf"\s*({REAL})(?:\s+qid:\d+)?((?:\s++\d++:{REAL})*+)\s*", re.ASCII)


def matches(text: bytes) -> bool:
    """Tell whether the text opens with a label and a pair."""
    return _OPENING.match(text) is not None


def read(text: bytes) -> list[Stored]:
    """Return the features as A and the labels as b."""
    labels, pairs, lines = [], [], []
    for number, line in enumerate(text.decode().split("\n"), 1):
        line = line.partition("#")[0]
        if sample := _SAMPLE.fullmatch(line):
            labels.append(float(sample[1]))
            pairs.append(sample[2])
            lines.append(number)
        elif line.strip():
            raise _fault(number, line)
    starts = np.cumsum([0] + [each.count(":") for each in pairs])
    if not starts[-1]:
        raise ValueError("none of its samples has a feature")
    indices, values = np.fromstring("".join(pairs).replace(":", " "), sep=" ").reshape(-1, 2).T
    indices -= min(indices.min(), 1)  # The format counts from 1, but scikit-learn writes from 0.
    shape = len(labels), int(indices.max()) + 1
    require_modest(shape)
    A = csr_array((values.copy(), indices.astype(np.int64), starts), shape=shape)
    A.sum_duplicates()
    if A.nnz < len(values):
        counts = np.array([each.count(":") for each in pairs])
        row = np.argmax(np.diff(A.indptr) < counts)
        raise unexpected(lines[row], "each index once", pairs[row])
    return [loaded(A, "features", "A"), loaded(np.array(labels), "labels", "b")]


def _fault(number: int, line: str) -> ValueError:
    label, *pairs = line.split()
    if not re.fullmatch(REAL, label):
        return unexpected(number, "one number as the label", label)
    wrong = (pair for pair in pairs if not re.fullmatch(rf"(?:qid|\d+):{REAL}", pair))
    return unexpected(number, "index:value", next(wrong, line))
