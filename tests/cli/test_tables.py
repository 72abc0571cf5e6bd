"""Tables as spreadsheets, pandas and R save them, and LIBSVM."""

import numpy as np
import pytest

from tests.cli.common import MATRIX, A, assert_reads, read, write

B = np.array([1.5, -2, 1234.5])
COLUMNS = {
    "row": "1.5 -2 1234.5",
    "row with commas": "1.5, -2, 1234.5,",
    "row with semicolons": "1,5;-2;1234,5;",
    "comments and margins": '# b\n"1.5",\n;-2 % two\n1234.5',
    "marks in labels": "part #,share %\nC#,1.5\n5% more,-2 # low\nNo #3,1234.5\n",
    "labels after a margin": ";bus;load\n;n1;1,5\n;n2;-2,0\n;n3;1234,5\n",
    "labels last": "load,node\n1.5,1\n-2,2\n1234.5,3\n",
    "header and units": "load\n[kN]\n1.5\n-2\n1234.5\n",
    "titles": 'Load case 7\n""\nExported 2024-03-01, by hand\nload\n1.5\n-2\n1234.5\n',
    "padded": "Loads,,\n,,\n,load,\n,1.5,\n,-2,\n,1234.5,\n,,\n,,\n",
    "footer": "1.5\n-2\n1234.5\n\nSource: page 3\n",
    "total": "node,load\nn1,1.5\nn2,-2\nn3,1234.5\nTotal,1234\n",
    "decimal commas": "1,5\n-2\n1234,5\n",
    "decimal commas throughout": "Last\n1,5\n-2,0\n1234,5\n",
    "declared separator": "sep=;\n1,5\n-2,0\n1234,5\n",
    "quoted decimal commas": '"1,5"\n"-2,0"\n"1.234,5"\n',
    "thousands": '1.5\n-2\n"1,234.5"\n',
    "spaced thousands": "1,5\n-2\n1\u202f234,5\n",
    "swiss thousands": "1.5\n-2\n1'234.5\n",
    "pandas": ",0\n0,1.5\n1,-2.0\n2,1234.5\n",
    "pandas without index": "0\n1.5\n-2.0\n1234.5\n",
    "pandas with tabs": "\tload\n7\t1.5\n3\t-2.0\n9\t1234.5\n",
    "named index": "node;load\n1;1,5\n2;-2\n3;1234,5\n",
    "numbered with gaps": "node,load\n10,1.5\n20,-2\n100,1234.5\n",
    "two indices": ",id,load\n0,7,1.5\n1,3,-2\n2,9,1234.5\n",
    "pandas' row": ",0,1,2\n0,1.5,-2.0,1234.5\n",
    "pandas' row without index": "0,1,2\n1.5,-2.0,1234.5\n",
    "date and bare unit": "Report\n2024-03-01\nload\n[-]\n1.5\n-2\n1234.5\n",
    "empty column": "node,load,remark\n1.0,1.5,\n2.0,-2,\n3.0,1234.5,\n",
    "dates": "day,load\n2024-01-01,1.5\n2024-01-02,-2\n2024-01-03,1234.5\n",
    "R's write.csv": '"","x"\n"1",1.5\n"2",-2\n"3",1234.5\n',
    "R's write.table": '"x"\n"1" 1.5\n"2" -2\n"3" 1234.5\n',
}


@pytest.mark.parametrize("case", COLUMNS)
def test_a_saved_column(case):
    assert_reads("A.mtx", write("b.csv", COLUMNS[case]), b=B)


def test_a_code_page_and_a_named_column():
    write("b.csv", "Größe;Länge\n7;1,5\n5;-2\n7;1\xa0234,5\n".encode("cp1252"))
    assert_reads("A.mtx", "b.csv", b_name="Länge", b=B)
    assert_reads("A.mtx", "b.csv", b=np.column_stack([[7, 5, 7], B]))


def test_commas_between_whole_numbers_part_columns_under_a_header():
    assert_reads("A.mtx", write("b.csv", "f,g\n4,5\n2,25\n7,1\n"), b=[[4, 5], [2, 25], [7, 1]])


@pytest.mark.parametrize(
    ("text", "causes"),
    [
        ("1\n2\n", ["b has 2 numbers, but A has 3 rows"]),
        ("1.5x\n2\n3\n", ["b has 2 numbers", "line 1 is taken as the header"]),
        ("4 5 6\n7 8 9\n", ["b is 2 x 3", "must be a column"]),
        ("1,5\n2,25\n3,5\n", ["line 1", "'1,5'", "sep=;"]),
        ('5\n"1,234"\n7\n', ["line 2", "1234 or 1.234"]),
        ("5;1.234\n6;2\n4;3\n", ["line 1", "1.234 or 1234"]),
        ("1.5\n2,5\n3\n", ["line 2", "either decimal points"]),
        ("0\n4\n5\n6\n", ["line 1", "header or data"]),
        ("0,1.5\n1,2.5\n2,3.5\n", ["line 1", "index"]),
        ("1\n(2)\n3\n", ["line 2"]),
        ("1\n2%\n3\n", ["line 2"]),
        ("1\n2 %\n3\n", ["line 2"]),
        ("1\n1.#INF\n3\n", ["line 2", "'1.#INF'"]),
        ("node,load\n1,\n2,\n3,\n", ["no values"]),
        ("1\n#N/A\n2\n3\n", ["line 2", "missing"]),
        ("NA\n1\n2\n3\n", ["line 1", "missing"]),
        ('b\n1\n""\n2\n3\n', ["line 3", "missing"]),
        ("1\ninf\n3\n", ["line 2", "finite"]),
        (MATRIX.replace("3 3 7", "4 4 7"), ["b is 4 x 4"]),
    ],
)
def test_a_doubtful_b_gets_one_line(text, causes, refused):
    refused(f"A.mtx {write('b.csv', text)}", "b.csv", *causes)


TALL = np.vstack([A, [1, 2, 3.5]])


def rows(separator, mark=".", lead=""):
    cells = [[str(value).replace(".", mark) for value in row] for row in TALL]
    return "".join(f"{lead.format(k)}{separator.join(row)}\n" for k, row in enumerate(cells))


MATRICES = {
    "spaces": rows("  "),
    "commas": rows(","),
    "tabs": "length of rod\twidth\tdepth\n" + rows("\t", ","),
    "semicolons": "Survey;2024;\n;;\nu;v;w\nm;m;m\n" + rows(";", ",") + ";;\nSumme;4,5;7,5;9,75\n",
    "quotes": '"u, left","v #2",w\n"' + rows('","').replace("\n", '"\n"')[:-1],
    "pandas": ",0,1,2\n" + rows(",", lead="{},"),
    "pandas without index": "0,1,2\n" + rows(","),
    "pivot table": ",2019,2020,2024\n" + rows(",", lead="1{},"),
    "row names": "name,u,v,w\n" + rows(",", lead="row {},"),
}


@pytest.mark.parametrize("case", MATRICES)
def test_a_saved_matrix(case):
    assert_reads(write("A.csv", MATRICES[case]), A=TALL, b=None)


@pytest.mark.parametrize(
    ("text", "causes"),
    [
        (rows(",").replace("-1.5", "oops"), ["line 1", "'oops'"]),
        (rows(",").replace("5.0", ""), ["line 2", "missing"]),
        (rows(",").replace(",3.5", ""), ["line 4", "3 columns"]),
        ("0,1,2,3\n4,5,6,7\n8,9,1,2\n", ["line 1", "header or data"]),
        ("0,1,2\n1.5,2.5,3.0\n4.5,5.0,6.5\n", ["line 1", "header or data"]),
        (rows(",", lead="{},"), ["line 1", "index"]),
        ("row,col,value\n1,1,4\n2,1,-1\n2,2,5\n3,3,2\n", ["Matrix Market"]),
        ("-1,5\n2,25\n3,5\n", ["line 1", "sep=;", "sep=,"]),
        ("1,5;2\n#NV;3\n4;5,5\n", ["line 2", "missing"]),
        ("a,1.5,2\n#b,2.5,3\nc,4,5\n", ["line 2", "comment or a row"]),
        ("sex,u\nm,1.5\nf,2.5\nm,3.5\n", ["line 2", "'m'"]),
        ("u,v,y\n" + rows(","), ["--b-name y", "--b-name random"]),
    ],
)
def test_a_doubtful_matrix_gets_one_line(text, causes, refused):
    refused(write("A.csv", text), *causes)


def test_a_column_that_may_be_an_index_gets_a_note():
    assert "'year' is taken as data" in read("A.mtx", write("b", "year,f\n7,1\n8,5\n9,2")).notes[-1]
    assert "first column is taken as data" in read(write("A", "1 4 0\n2 5 1\n3 0 7")).notes[-1]


def test_b_as_a_column_of_the_table(refused):
    write("data.csv", "u,v,y\n" + rows(","))
    assert_reads("data.csv", b_name="y", A=TALL[:, :2], b=TALL[:, 2])
    assert_reads("data.csv", b_name="random", A=TALL, b=None)
    refused("data.csv --b-name z", "u, v, y")


@pytest.mark.parametrize(
    "text",
    [
        "-1\n+1 1:2.5 3:-1\n0.5 2:1e1\n",
        "# from 0\n-1 \n1 0:2.5 2:-1 # a: b\n\n.5\t1:10\n",
        "-1 qid:4\n1 qid:4 3:-1 1:2.5\n0.5 qid:5 2:10\n",
    ],
)
def test_libsvm(text):
    features = [[0, 0, 0], [2.5, 0, -1], [0, 10, 0]]
    assert_reads(write("data", text), A=features, b=[-1, 1, 0.5])
    assert_reads("data", "b.txt", A=features)


@pytest.mark.parametrize(
    ("line", "cause"),
    [("1,2 1:1", "label"), ("1 1:1,5", "'1:1,5'"), ("1 2:1 2:3", "once"), ("1 2:", "'2:'")],
)
def test_bad_libsvm_gets_one_line(line, cause, refused):
    refused(write("data", f"1 1:2\n\n{line}\n"), "line 3", cause)
