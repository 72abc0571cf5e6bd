"""Pickles of each release open with the values that they gave. New ones name nothing private."""

import copy
import io
import lzma
import pickle
import sys
import threading
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import randlin
from randlin import _stored, preconditioners, sketches
from randlin._stored import _former
from randlin._stored._upgrades import UPGRADES
from tests.data.write_pickles import GRID, TALL, Model, cases, values

RELEASES = sorted(Path(__file__).with_name("data").glob("pickles-*.xz"))
CASES = {name: call for name, *call in cases() if name != "Multigrid, complex"}
GROUPS = sorted({name.partition(",")[0] for name in CASES})
SET_UP_AGAIN = ["Solver", "factorized", "splu", "preconditioners.Factorization"]


def members(names, group):
    return [name for name in names if name.partition(",")[0] == group]


@cache
def archive(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


class AfterMoves(pickle.Unpickler):
    """Opens a pickle as if every private module but `_stored` had gone."""

    def find_class(self, module, name):
        if module.startswith("randlin.") and module != "randlin._stored":
            return _stored.former(module)(name)
        return super().find_class(module, name)


class Plain(pickle.Unpickler):
    """Opens a pickle that names nothing of randlin's but `load`."""

    def find_class(self, module, name):
        assert not module.startswith("randlin") or (module, name) == ("randlin._stored", "load")
        return super().find_class(module, name)


def reopened(thing, protocol=pickle.DEFAULT_PROTOCOL):
    return Plain(io.BytesIO(pickle.dumps(thing, protocol))).load()


def assert_gives(thing, expected, name):
    found = values(thing)
    single = expected.get("dtype") == "float32"
    for key, value in expected.items():
        where = f"{name}: {key}"
        assert (found[key].shape, found[key].dtype) == (value.shape, value.dtype), where
        if value.dtype.kind in "fc":
            slack = (1e-6 if single else 1e-12) * abs(value).max(initial=0)
            assert_allclose(found[key], value, rtol=0, atol=slack, err_msg=where)
        else:
            assert_array_equal(found[key], value, where)


@pytest.mark.parametrize("group", GROUPS)
def test_a_release_opens_with_its_values_wherever_private_modules_move(group):
    opened = 0
    for path in RELEASES:
        for name in members(archive(path), group):
            forms, expected = archive(path)[name]
            for form in forms:
                for thing in pickle.loads(form), AfterMoves(io.BytesIO(form)).load():
                    assert_gives(thing, expected, f"{path.stem}: {name}")
                assert_gives(reopened(thing), expected, f"{path.stem} again: {name}")
                opened += 1
    assert opened


@pytest.mark.parametrize("group", GROUPS)
def test_a_new_pickle_and_a_copy_give_the_same_values(group):
    for name in members(CASES, group):
        make, arguments, keywords = CASES[name]
        thing = make(*arguments, **keywords)
        unused, expected = reopened(thing, 0), values(thing)
        for twin in unused, reopened(thing, 5), copy.copy(thing), copy.deepcopy(thing):
            assert type(twin) is type(thing)
            assert_gives(twin, expected, name)


def is_plain(value):
    if type(value) in (dict, list, tuple):
        return all(map(is_plain, value.values() if type(value) is dict else value))
    if isinstance(value, (_stored.Stored, randlin.Status)):
        _, (_, _, state), *attributes = value.__reduce_ex__(4)
        return is_plain(state) and not any(attributes)
    if type(value) is np.ndarray:
        return value.dtype != object or is_plain(list(value.flat))
    return value is None or np.isscalar(value) or isinstance(value, np.random.Generator)


@pytest.mark.parametrize("kind", SET_UP_AGAIN)
def test_a_solver_is_stored_by_its_name_and_version(kind):
    thing = attrgetter(kind)(randlin)(GRID)
    assert thing.__reduce_ex__(4)[1][:2] == (kind, len(UPGRADES[kind]))
    opened, b = reopened(thing), np.arange(GRID.shape[0])
    x = opened.solve(b, rtol=1e-12).x if kind == "Solver" else getattr(opened, "solve", opened)(b)
    assert_allclose(GRID @ x, b, atol=1e-8)


@pytest.mark.parametrize("kind", [kind for kind in UPGRADES if kind not in SET_UP_AGAIN])
def test_a_state_is_plain_and_leaves_no_attribute_over(kind):
    """An attribute that its class does not list would be taken for the caller's."""
    names = members(CASES, kind.rpartition(".")[2])
    assert names
    for name in names:
        make, arguments, keywords = CASES[name]
        values(thing := make(*arguments, **keywords))
        if isinstance(thing, Model):
            continue
        load, (stated, version, state), *attributes = thing.__reduce_ex__(4)
        assert (load, stated, version) == (_stored.load, kind, len(UPGRADES[kind]))
        assert not any(attributes)
        callers = [*arguments, *keywords.values()]
        ours = [v for v in state.values() if not callable(v) or isinstance(v, _stored.Stored)]
        assert is_plain([value for value in ours if not any(value is c for c in callers)]), name


def test_each_public_class_has_a_format_or_is_abstract():
    homes = [randlin.preconditioners, randlin.sketches, randlin.theory]
    names = [f"{home.__name__[8:]}.{name}" for home in homes for name in home.__all__]
    classes = {n for n in randlin.__all__ + names if isinstance(attrgetter(n)(randlin), type)}
    without = {name.rpartition(".")[2] for name in classes - set(UPGRADES)}
    assert without == {"RowAccess", "ColumnAccess", "Sketch"}


def test_a_later_version_is_refused_and_an_earlier_one_upgraded(monkeypatch):
    earlier, upgrades = pickle.dumps(sketches.Trigonometric(3)), UPGRADES["sketches.Trigonometric"]
    with monkeypatch.context() as patch:
        patch.setitem(UPGRADES, "sketches.Trigonometric", [*upgrades, lambda _: {"size": 4}])
        later = pickle.dumps(sketches.Trigonometric(5))
        assert (pickle.loads(earlier).size, pickle.loads(later).size) == (4, 5)
    with pytest.raises(pickle.UnpicklingError, match=r"Trigonometric .* newer randlin"):
        pickle.loads(later)
    with pytest.raises(pickle.UnpicklingError, match=r"Unheard .* newer randlin"):
        _stored.load("preconditioners.Unheard", 1, {})


def test_a_module_is_made_up_only_if_the_table_has_it(monkeypatch):
    monkeypatch.setitem(_former.NAMES, "_gone._inner", {"Old": "sketches.Gaussian"})
    try:
        assert pickle.loads(b"crandlin._gone._inner\nOld\n.") is sketches.Gaussian
        assert not hasattr(import_module("randlin._gone._inner"), "Other")
        for name in "randlin._gone._other", "randlin._go", "randlin._operators._surve":
            with pytest.raises(ModuleNotFoundError):
                import_module(name)
    finally:
        del sys.modules["randlin._gone"], sys.modules["randlin._gone._inner"], randlin._gone


class Slotted(preconditioners.Jacobi):
    __slots__ = ("note",)
    __getstate__ = object.__getstate__  # From 1.18 on, SciPy's own leaves slots out.


class DropsItsLock(preconditioners.Jacobi):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}


class Rebuilds(randlin.Operator):
    def __init__(self, note):
        super().__init__((3, 3), matvec=lambda x: x / [2, 4, 5])
        self.note = note

    def __getstate__(self):
        return [self.note]

    def __setstate__(self, state):
        self.__init__(*state)


class Reduces(Rebuilds):
    def __reduce__(self):
        return Reduces, (self.note,)


@pytest.mark.parametrize("cls", [preconditioners.Jacobi, Slotted, DropsItsLock, Rebuilds, Reduces])
@pytest.mark.parametrize("twin_of", [reopened, copy.copy, copy.deepcopy])
def test_the_callers_attributes_and_ways_of_pickling_are_kept(cls, twin_of):
    thing = cls(np.diag([2.0, 4.0, 5.0]))
    thing.note = ["mine"]
    if cls is DropsItsLock:
        thing.lock = threading.Lock()
    twin = twin_of(thing)
    assert type(twin) is cls and twin.note == ["mine"] and not hasattr(twin, "lock")
    assert (twin.note is thing.note) == (twin_of is copy.copy)
    assert_allclose(twin @ np.ones(3), [0.5, 0.25, 0.2])


def test_an_operator_keeps_data_under_the_names_of_functions_that_it_lacks():
    operator = randlin.Operator(TALL.shape, rows=TALL.__getitem__)
    operator.columns, operator.diagonal = list("abcd"), False
    twin = reopened(operator)
    assert twin.columns == list("abcd") and twin.diagonal is False
    assert_allclose(twin @ np.ones(4), TALL.sum(axis=1))


def test_only_a_shallow_copy_shares_the_data():
    X = TALL.copy()
    gram = randlin.GramOperator(X)
    shallow, deep = copy.copy(gram), copy.deepcopy(gram)
    X *= 2
    assert_allclose(shallow @ np.eye(4), 4 * TALL.T @ TALL)
    assert_allclose(deep @ np.eye(4), TALL.T @ TALL)


@pytest.mark.parametrize("path", RELEASES, ids=attrgetter("stem"))
def test_the_solvers_take_what_a_release_pickled(path):
    b = np.arange(30.0)
    x = np.linalg.solve(GRID.toarray(), b)
    for name in "ApproximateCholesky", "Multigrid", "SymmetricSweep", "Jacobi":
        M = pickle.loads(archive(path)[f"{name}, real"][0][0])
        assert_allclose(randlin.cg(GRID, b, M=M, rtol=1e-11).x, x, rtol=1e-8)
    for name in "Partition, listed", "Gaussian, full", "Finite, mixed":
        sketch = pickle.loads(archive(path)[name][0][0])
        result = randlin.sketch_and_project(TALL[:6, :2], TALL[:6, 0], sketch=sketch, maxiter=999)
        assert_allclose(result.x, [1, 0], atol=1e-3)
