"""The Harwell-Boeing and Rutherford-Boeing formats."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.cli.common import A, B, assert_reads, write

C = A + 1j * A.T


def cards(fields, per_line):
    return ["".join(fields[k : k + per_line]) for k in range(0, len(fields), per_line)]


def boeing(kind, matrix, b=None, *, spec="(1P,4D11.4)", spell=None, b_kind="F"):
    """Write as Fortran does. Indices are one digit wide, and negative values fill their field."""
    spell = spell or (lambda value: f"{value:11.4E}".replace("E", "D"))

    def values(numbers):
        return cards([spell(x) for x in numbers.view(float)], 4) if kind[0] != "P" else []

    def sections(dense):
        stored = scipy.sparse.csc_array(dense)
        indices = [cards([str(k + 1) for k in part], 5) for part in (stored.indptr, stored.indices)]
        return [*indices, values(stored.data)]

    stored = matrix if kind[1] in "UR" else np.tril(matrix)
    parts, described = sections(stored), []
    if b is not None:
        full = b_kind[0] == "F"
        parts.append(values(b.T.ravel()) * len(b_kind) if full else sum(sections(b), []))  # noqa: RUF017
        described = [f"{b_kind:<14}{b.shape[1]:14}{0 if full else np.count_nonzero(b):14}"]
    counts = [sum(map(len, parts)), *map(len, parts)]
    header = [
        f"{'1 A title':<72}{'KEY':<8}",
        "".join(f"{count:14}" for count in counts),
        f"{kind:<14}" + "".join(f"{k:14}" for k in (*matrix.shape, np.count_nonzero(stored), 0)),
        f"{'(5I1)':<16}{'(5I1)':<16}" + f"{spec * (kind[0] != 'P'):<20}" + spec * len(described),
    ]
    return "\n".join([*header, *described, *(line for part in parts for line in part), ""])


KINDS = {
    "RUA": A,
    "RRA": A[:, :2],
    "RSA": A + A.T,
    "RZA": A - A.T,
    "CUA": C,
    "CSA": C + C.T,
    "CHA": C + C.T.conj(),
    "PUA": (A != 0) * 1.0,
    "PSA": (A + A.T != 0) * 1.0,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_type(kind):
    assert_reads(write("A.rb", boeing(kind, KINDS[kind])), "b.txt", A=KINDS[kind])
    assert_reads(write("A.rb", boeing(kind, KINDS[kind]).lower()), A=KINDS[kind], b=None)


def test_integers():
    text = boeing("IUA", 4 * A, spec="(4I2)", spell=lambda value: f"{value:2.0f}")
    assert_reads(write("A.rb", text), "b.txt", A=4 * A)


FORMATS = {
    "(4(1PE12.4))": lambda value: f"{value:12.4E}",
    "(1P4E12.4)": lambda value: f"{value:12.4E}".replace("E+", "E "),
    "(4E12.4)": lambda value: f"{value:12.4E}".replace("E+", "+0").replace("E-", "-0"),
    "(4F5.2)": lambda value: f"{value:5.2f}",
    "(2P,4F8.1)": lambda value: f"{100 * value:8.1f}",
    "(4(1X,G11.4))": lambda value: f" {value:11.4E}",
}


@pytest.mark.parametrize("spec", FORMATS)
def test_fortran_formats(spec):
    assert_reads(write("A.rua", boeing("RUA", A, spec=spec, spell=FORMATS[spec])), "b.txt")


@pytest.mark.parametrize("matrix", [A, A.astype(np.float32), A * 1e-200])
def test_scipys_writer(matrix):
    scipy.io.hb_write("A.rua", scipy.sparse.csc_matrix(matrix))
    assert_reads("A.rua", "b.txt", A=matrix)


@pytest.mark.parametrize("b_kind", ["F", "FGX", "M"])
def test_stored_right_hand_sides(b_kind):
    columns = np.column_stack([B, [0, 7, -8]])
    assert_reads(write("A.rua", boeing("RUA", A, columns, b_kind=b_kind)), b=columns)
    assert_reads(write("A.cua", boeing("CUA", C, 1j * B[:, None], b_kind=b_kind)), A=C, b=1j * B)
    assert_reads("A.rua", "b.txt")


@pytest.mark.parametrize("stale", ["7", "   12   13", "  4567D 01", "SEQ 0042".rjust(40)])
def test_the_rest_of_a_card_is_never_read(stale):
    header, body = boeing("RUA", A, B[:, None]).split("1368\n")
    lines = ["1368", *body.splitlines()]
    assert_reads(write("A.rua", header + "".join(f"{line}{stale}\n" for line in lines)))


def test_numbered_cards_with_blank_signs():
    text = boeing("RUA", A, B[:, None]).replace("D+", "D ")
    numbered = (f"{line[:72]:72}{k:08}\r\n" for k, line in enumerate(text.splitlines(), 1))
    assert_reads(write("A.rua", "".join(numbered)))


def supplement(kind, b):
    stored, field = scipy.sparse.csc_array(b), "c" if b.dtype.kind == "c" else "r"
    sparse = kind.endswith("s")
    values = stored.data if sparse else b.ravel(order="F")
    lines = ["Loads", f"{kind:5} {'WIND 2':8} {field} {len(b):13} {b.shape[1]:13} {len(values):13}"]
    lines.append(f"{'(9I2)':20}" * 2 * sparse + "(2E11.4)")
    for part in [stored.indptr, stored.indices] * sparse:
        lines += cards([f"{k + 1:2}" for k in part], 9)
    return "\n".join(lines + cards([f"{x:11.4E}" for x in values.view(float)], 2))


@pytest.mark.parametrize("kind", ["rhsrd", "rhsrs"])
@pytest.mark.parametrize("b", [A[:, :2], C, B[:, None]])
def test_right_hand_sides_in_a_file_of_their_own(kind, b):
    assert_reads("A.mtx", write("b.rb", supplement(kind, b)), b=b.squeeze())


@pytest.mark.parametrize("kind", ["slnr", "rhsld", "rhsre", "ord", "geos"])
def test_other_supplements_are_no_right_hand_sides(kind, refused):
    refused(f"A.mtx {write('b.rb', supplement(kind, A[:, :2]))}", "Rutherford-Boeing", repr(kind))


GOOD = boeing("RUA", A)
BAD = {
    "unassembled": GOOD.replace("RUA", "RUE"),
    "cut short": GOOD[: GOOD.rindex("\n", 0, -1)],
    "one triangle": GOOD.replace("RUA", "RSA"),
    "pointers": GOOD.replace("\n1368", "\n1638"),
    "between 1 and 3": GOOD.replace("\n23\n", "\n24\n"),
    "line 4": GOOD.replace("4D11.4", "4A11"),
    "line 8: expected a number": GOOD.replace("4.0000D", "4,0000D"),
    "decimal point": GOOD.replace("4.0000D+00", "         4"),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_get_one_line(cause, refused):
    refused(write("bad", BAD[cause]), cause)
