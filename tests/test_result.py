"""Results that users have pickled must keep opening."""

import pickle

import randlin

# A result as release 0.1.0 pickles it, with lists in place of arrays.
STORED = (
    b"crandlin._result\nResult\n((dVx\n(lF1.5\nasVinfo\nI0\ns"
    b"(dVstatus\ncrandlin._result\nStatus\n(Vconverged\ntRsVmethod\nVcg\nstR."
)


def test_a_stored_result_opens():
    result = pickle.loads(STORED)
    assert isinstance(result, randlin.Result)
    assert result == ([1.5], 0)
    assert (result.info, result.status, result.method) == (0, randlin.Status.CONVERGED, "cg")
