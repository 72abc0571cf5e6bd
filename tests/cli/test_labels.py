"""The labels of b's rows, against those of A's rows or a graph's nodes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.cli.common import A, B, assert_reads, read, write

NAMES = {
    "names": ["west", "east", "north"],
    "numbers": [1, 2, 3],
    "gaps": [0, 20, 10**21],
    "mixed": ["west", 7, "NA"],
}


def lines(line, labels, order=(2, 0, 1)):
    return "".join(line.format(labels[k], B[k], k=at) + "\n" for at, k in enumerate(order))


def path(nodes):
    return write("edges", "source,target\n{0},{1}\n{1},{2}\n".format(*nodes))


def table(labels):
    rows = (f"{label},{str(row)[1:-1]}\n" for label, row in zip(labels, A.tolist(), strict=True))
    return write("A.csv", "".join([",u,v,w\n", *rows]))


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("node,supply\n", "{},{}"),
        ("bus;load\n", '"{}";{}'),
        ("", "{} {}"),
        (",bus,load\n", "{k},{},{}"),
        ("load,bus\n", "{1},{0}"),
    ],
)
def test_b_follows_the_nodes(kind, header, line):
    system = read(path(NAMES[kind]), write("b", header + lines(line, NAMES[kind])), laplacian=True)
    assert_array_equal(system.b, B)
    assert "b: its rows are matched to A's by their labels" in system.notes


@pytest.mark.parametrize("kind", ["names", "numbers", "gaps"])
def test_b_follows_the_rows_of_a_table(kind):
    write("b", "id,f,g\n" + lines("{0},{1},{1}", NAMES[kind]))
    assert_reads(table(NAMES[kind]), "b", b=np.column_stack([B, B]))
    assert_reads("A.csv", "b", b_name="g")


def test_the_header_of_a_row_labels_it():
    assert_reads(table("pqr"), write("b", "r,p,q\n3000,1.5,-2\n"))


def test_a_node_without_edges_has_its_label():
    write("b", "node,f\n4,1\n3,0\n1,-3\n2,2\n")
    assert_array_equal(read(path([1, 2, 4]), "b", laplacian=True).b, [-3, 2, 0, 1])


def test_an_adjacency_table_is_matched_by_its_labels():
    write("W.csv", ",d,a,b,c\na,0,0,1,0\nb,0,1,0,2\nc,3,0,2,0\nd,0,0,0,3\n")
    system = read("W.csv", write("b", "d,4\nc,3\na,1\nb,2\n"), laplacian=True)
    assert_array_equal([system.A.diagonal(), system.b], [[1, 3, 5, 3], [1, 2, 3, 4]])


@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 3]])
def test_labels_that_only_count_keep_the_order(labels):
    write("b", ",f\n" + lines("{},{}", labels, range(3)))
    assert_array_equal(read(path("pqr"), "b", laplacian=True).b, B)
    assert_reads(table([7, 3, 9]), "b")


@pytest.mark.parametrize(
    ("nodes", "labels", "cause"),
    [("pqr", "pqs", "'r' is lacking"), ("pqr", "PQR", "'p' is lacking"), ("124", "114", "'2'")],
)
def test_labels_of_other_nodes_are_refused(nodes, labels, cause, refused):
    write("b", "id,f\n" + lines("{},{}", labels))
    refused(f"{path(nodes)} b --laplacian", "do not match", cause)
    refused(f"{table(nodes)} b", "do not match", cause)


@pytest.mark.parametrize("header", [",f\n", "node,f\n", "i,f\n"])
def test_numbers_out_of_order_are_refused_where_nothing_says_what_they_mean(header, refused):
    refused("A.mtx " + write("b", header + lines("{},{}", [1, 2, 3])), "out of order")
    refused(table([2, 0, 1]) + " " + write("b", header + "0,4.5\n1,5\n2,6\n"), "another order")
