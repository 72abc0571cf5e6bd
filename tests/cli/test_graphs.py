"""Laplacians from edge lists and adjacency matrices."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

from randlin._cli import main
from tests.cli.common import assert_reads, read, write

EDGES = [(0, 1), (1, 2), (0, 2), (2, 3)]
WEIGHTS = [0.5, 2, 1, 4]


def laplacian(edges=EDGES, weights=1, n=4):
    incidence = np.array([np.eye(n)[i] - np.eye(n)[j] for i, j in edges])
    return incidence.T * weights @ incidence


def listed(line, names=range(4), edges=EDGES):
    return "".join(line.format(names[i], names[j], k=k) + "\n" for k, (i, j) in enumerate(edges))


LISTS = {
    "snap": "# Nodes: 4\n# From\tTo\n" + listed("{}\t{}"),
    "from one": "% sym\n" + listed("{} {}", range(1, 5)),
    "both directions": listed("{0} {1}\n{1} {0}"),
    "self-loops": listed("{} {}") + "1 1\n",
    "sparse numbers": listed("{},{}", [9, 10, 500, 2**60]),
    "floats": listed("{:.3e} {:.3e}"),
    "names": listed("{} {}", ["zoe", "al", "bo", "cy"]),
    "names with a header": "Source,Target\n" + listed("{},{}", ["New York", "b", "c", "d"]),
    "names and numbers": listed("{};{}", ["a", "b", "3", "4"]),
    "title": "Friends of the club\nperson,friend\n" + listed("{},{}"),
    "numbered edges": "id,source,target\n" + listed("{k},{},{}"),
    "pandas": ",source,target\n" + listed("{k},{},{}"),
    "networkx": listed("{} {} {{}}"),
    "networkx with names": listed("{},{},{{'color': '#fff', 'k': {k}}}", "zabc"),
    "gephi": "Source,Target,Type,Id,Label\n" + listed("{},{},Undirected,{k},an edge"),
    "times": "source,target,timestamp\n" + listed("{},{},170{k}"),
    "pandas without names": ",0,1\n" + listed("{k},{},{}"),
    "long numbers": listed("{} {}", [9, 10**20, 10**20 + 1, 10**30]),
    "marks in names": listed("{},{}", ["C", "C#", "5% off", "a %b"]),
    "marks after spaces": "from;to\n" + listed("{};{}", ["Lab #1", "Lab #2", "Lab # 3", "Lab # 4"]),
    "quoted marks": listed('"{}" "{}"', ["#a", "#b", "%c", "d"]),
    "comments after names": listed("{} {} #{k}", "zabc"),
    "comment after a name": listed("{},{}", "zabc") + "z,a # again\n",
    "margin": listed(",{},{}", ["a", "b", "3", "d"]),
    "margin and header": ";from;to\n" + listed(";{};{}"),
    "all words": "from,to,date\n" + listed("{},{},2024-05-1{k}", "zabc"),
    "times of any ends": "user friend unix_time\n" + listed("{} {} 170{k}"),
    "times first": "time,caller,callee\n" + listed("170000000{k},{},{}"),
}


@pytest.mark.parametrize("case", LISTS)
def test_an_edge_list(case):
    assert_reads(write("edges", LISTS[case]), laplacian=True, A=laplacian(), b=None)


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.5\n1 2 2\n0 2 1\n2 3 4\n1 0 0.5\n",
        "from;to;weight\na;b;0,5\nb;c;2\na;c;1\nc;d;4\n",
        ",u,v,w\n0,0,1,0.5\n1,1,2,2\n2,0,2,1\n3,2,3,4\n",
        "0,1,{'weight': 0.5}\n1,2,{'weight': 2}\n0,2,{}\n2,3,{'weight': 4}\n",
        "a b {'weight': np.float64(0.5)}\nb c {'k': 3, 'weight': 2}\na c {}\nc d {'weight': 4}\n",
        "Source;Target;Kind;Weight\n0;1;a b;0.5\n1;2;a b;2\n0;2;a b;1\n2;3;a b;4\n",
        "id,friend,weight\n0,1,0.5\n1,2,2\n0,2,1\n2,3,4\n",
        "user,item,rating,time\n0,1,0.5,7\n1,2,2,8\n0,2,1,8\n2,3,4,9\n",
        "Road map\nfrom to km\na b 0.5 % new\nb c 2\na c 1\nc d 4\n",
        "start,end,source,target,weight\n7,9,0,1,0.5\n7,8,1,2,2\n8,9,0,2,1\n7,9,2,3,4\n",
        "weight,source,target\n0.5,0,1\n2,1,2\n1,0,2\n4,2,3\n",
    ],
)
def test_weights(text):
    assert_reads(write("edges", text), laplacian=True, A=laplacian(weights=WEIGHTS), b=None)


@pytest.mark.parametrize("text", ["0 1 1e9\n", "u v weight\n0 1 1000000000\n"])
def test_large_weights_are_no_timestamps(text):
    assert_reads(write("edges", text), laplacian=True, A=laplacian([(0, 1)], 1e9, 2), b=None)


def test_adjacency_matrices():
    L = laplacian(weights=WEIGHTS)
    W = np.diag(np.diag(L)) - L
    np.save("W.npy", W + np.eye(4))
    np.savetxt("W.csv", W, "%g", ",")
    scipy.io.mmwrite("W.mtx", scipy.sparse.coo_array(np.triu(W)))
    write(
        "named.csv",
        ",a,b,c,d\n"
        + "".join(f"{n},{str(r)[1:-1]}\n" for n, r in zip("abcd", W.tolist(), strict=True)),
    )
    for name in ["W.npy", "W.csv", "W.mtx", "named.csv"]:
        assert_reads(name, laplacian=True, A=L, b=None)
    path = laplacian(EDGES[:2], n=3)
    assert_reads(write("W.txt", "0 1 0\n1 0 1\n0 1 0\n"), laplacian=True, A=path, b=None)
    assert_reads(write("W.txt", "1 1 0\n1 1 1\n0 1 1\n"), laplacian=True, A=path, b=None)


@pytest.mark.parametrize(("n", "nodes"), [(4, [0, 1, 2, 3]), (5, [0, 1, 2, 4]), (6, [1, 2, 3, 5])])
def test_the_length_of_b_tells_whether_gaps_are_nodes(n, nodes):
    write("edges", listed("{} {}", [1, 2, 3, 5]))
    np.save("b.npy", np.zeros(n))
    L = laplacian([(nodes[i], nodes[j]) for i, j in EDGES], n=n)
    assert_reads("edges", "b.npy", laplacian=True, A=L, b=np.zeros(n))


def test_a_disconnected_graph(capsys):
    edges = [*EDGES, (4, 5)]
    write("edges", listed("{} {}", range(6), edges))
    assert main(["edges", "--laplacian", "-o", "x.npy"]) == 0
    b = read("edges", laplacian=True).b
    assert_allclose(laplacian(edges, n=6) @ np.load("x.npy"), b, atol=1e-6)
    printed = capsys.readouterr().out
    assert "2 connected components" in printed and "sum to zero" not in printed
    notes = read("edges", write("b.txt", "1 0 0 0 0 -1"), laplacian=True).notes
    assert "does not sum to zero" in notes[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 2\n1 0 3\n", "between 0 and 1 has the weights 2 and 3"),
        ("% bip unweighted\n1 1\n1 2\n2 2\n", "number them apart"),
        ("0 1 -2\n", "not negative"),
        ("0 1\n1 2.5\n2 3\n", "line 2"),
        ("0 1\nn/a 2\n2 3\n", "line 2"),
        ("0 1\n1 2\nThe end\n", "line 3"),
        ("0 1\n1\n2 3\n", "line 2"),
        ("0 1 1 99\n" * 9, "two nodes and a weight"),
        ("person friend\nal bo\nbo cy\n", "a header or an edge"),
        ("a,b,\nb,c,2\nc,d,3\n", "line 1: 'a,b' may be an edge"),
        ("x y\nb c 2\nc d 3\n", "line 1: 'x y' may be an edge"),
        ("u,v,w\na,b,NA\nb,c,2\nc,d,3\n", "line 2"),
        ("from;to;weight\nb;c;2,5\nc;d;3\nd;e\n", "line 4"),
        ("weight,from,to\n2,b,c\n3,c,d\n,d,b\n", "line 4"),
        ("edge,u,v,weight\n7,0,1,2\n8,1,2,3\n", "more than two of its columns"),
        ("a,\na,b\nb,c\n", "line 1"),
        (",1,2\n1,3,5\n2,3,1\n3,4,1\n", "line 1"),
        ("source,target,weight\n,2,1\n,3,5\n", "empty column"),
        (",elm,0.5\n,fir,2\n", "empty column"),
        ("0 1 1082040961\n1 2 1082155839\n", "weights or timestamps"),
        ("u v sent\n0 1 1.600000000123e12\n", "weights or timestamps"),
        ("0 1 20240131\n1 2 20240201\n", "weights or timestamps"),
        ("from,to,time\n0,1,5\n1,2,12\n", "weights or timestamps"),
        ("a,b\n#c,a\nb,d\n", "line 2: '#c,a' may be a comment"),
        ("a,b\nb,c\nc,b #2\n", "line 3: 'b #2' may be a name"),
        ("1 2\n2 1.16374E+20\n", "all its digits"),
        ("4 4\n" + listed("{} {}"), "numbers of nodes and edges"),
    ],
)
def test_a_doubtful_graph_gets_one_line(text, cause, refused):
    refused(f"{write('edges', text)} --laplacian", cause)


@pytest.mark.parametrize("case", LISTS)
def test_an_edge_list_without_the_flag_is_never_silently_a_matrix(case):
    write("edges", LISTS[case])
    for files in [["edges"], ["edges", write("b.txt", "1 0 0 -1")]]:
        try:
            said = read(*files).notes
        except ValueError as error:
            said = [str(error)]
        assert "--laplacian" in " ".join(said)


def test_whole_numbers_are_a_matrix_if_b_or_a_header_says_so():
    tall = [[5, 1], [2, 7], [4, 9]]
    assert_reads(write("A.txt", "5 1\n2 7\n4 9\n"), "b.txt", A=tall)
    assert_reads(write("A.txt", "age size\n5 1\n2 7\n4 9\n"), A=tall, b=None)
