"""A function's fingerprint changes with all that could change its result, and with nothing else."""

import importlib
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from distrecon.families.custom.fingerprint import fingerprint
from distrecon.families.custom.libraries import release_of
from distrecon.families.custom.solver import Solver

PROGRAM = """
import abc, collections, dataclasses, enum, functools, logging, pathlib, re
import numba, numpy as np, pydantic
from scipy.special import erf
import helpers

GAIN = 2.0
UNUSED = 100
TABLE = np.arange(2000.0)
WORDS = {"alpha", "beta", "gamma", "delta"}
Pair = collections.namedtuple("Pair", "low high")
log = logging.getLogger("fit")

class Mode(enum.Enum):
    FAST = 31

class Options(pydantic.BaseModel):
    weight: float = 41.0

class Base(abc.ABC):
    def shift(self):
        return 51

@dataclasses.dataclass
class Model(Base):
    power: int
    @property
    def twice(self):
        return 61 * self.power
    @functools.cached_property
    def lazy(self):
        return 71
    def __call__(self, signal):
        return signal + self.twice + self.lazy + super().shift()

@functools.lru_cache
def factorial(n):
    return n * factorial(n - 1) if n else 81

@numba.njit
def compiled(x):
    return x + 91

def make(offset):
    def inner(signal, scale=3, *, floor=4):
        from late import LATE
        if "x" in {"one", "two", "three"} or re.match(PATTERN, "b"):
            log.info("%s", compiled(1))
        extra = sum(TABLE[i] for i in range(2)) + len(WORDS) + factorial(3) + helpers.scale() + LATE + erf(0)
        extra += Mode.FAST.value + OPTIONS.weight + PAIR.low
        return {"value": MODEL(signal[:, 0]) * GAIN * scale + offset + floor + extra + 0.5}
    return inner

MODEL, OPTIONS, PAIR, PATTERN = Model(11), Options(), Pair(21, pathlib.PurePath("a")), re.compile("a+")
fit = functools.partial(make(5), floor=6)
"""
FILES = {"program": PROGRAM, "helpers": "def scale():\n    return 7\n", "late": "LATE = 8\n"}
CHANGES = [
    *(("program", old, old.replace("1", "2")) for old in ("(11)", "(21,", "= 31", "41.0", "n 51", "61 *", "n 71")),
    *(("program", old, old.replace("1", "2")) for old in ("else 81", "+ 91")),
    ("program", "GAIN = 2.0", "GAIN = 2"),
    ("program", "+ 0.5", "+ 0.25"),
    ("program", "+ offset", "- offset"),
    ("program", "scale=3", "scale=2"),
    ("program", "floor=4", "floor=2"),
    ("program", "floor=6", "floor=2"),
    ("program", "make(5)", "make(2)"),
    ("program", '"delta"', '"omega"'),
    ("program", '"three"', '"x"'),
    ("program", '"a+"', '"b+"'),
    ("program", "import erf", "import erfc as erf"),
    ("program", "np.arange(2000.0)", "np.arange(2000.0); TABLE[1000] = 0"),
    ("helpers", "7", "2"),
    ("late", "8", "2"),
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the files with one change, and imports the program afresh."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)

    def imported(file="program", old="", new=""):
        assert old in FILES[file]
        forget()
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new) if name == file else text)
        importlib.invalidate_caches()
        return importlib.import_module("program")

    yield imported
    forget()


def test_every_change_that_matters_shows_and_others_do_not(load):
    original = fingerprint(load().fit)
    changed = {change: fingerprint(load(*change).fit) for change in CHANGES}
    assert [change for change, found in changed.items() if found == original] == []
    assert fingerprint(load("program", "UNUSED = 100", "UNUSED = 0\n\n# a comment\n").fit) == original


def test_it_is_the_same_after_use_and_in_a_script_with_another_name_and_hash_seed(load, tmp_path):
    program = load()
    solver = Solver.of(program.fit, None)
    assert not solver.warnings
    copied = solver.call(np.ones((2, 1)), (2,))["value"]
    assert Solver.of(program.fit, None).digests == solver.digests
    np.testing.assert_array_equal(copied, program.fit(np.ones((2, 1)))["value"])

    ending = "import json, distrecon.families.custom.solver as s; print(json.dumps(s.Solver.of(fit, None).digests))"
    (tmp_path / "other.py").write_text(f"\n\n{PROGRAM}\n{ending}")
    seed = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    environment = {**os.environ, "PYTHONHASHSEED": seed, "PYTHONPATH": os.pathsep.join(sys.path)}
    assert (
        json.loads(subprocess.check_output([sys.executable, tmp_path / "other.py"], env=environment)) == solver.digests
    )


def test_sending_a_class_leaves_the_original_with_its_own_globals(load):
    program = load("program", "return 51", "return UNUSED")
    pickle.loads(Solver.of(program.fit, None).pickled)
    program.UNUSED = 5
    assert program.MODEL.shift() == 5


def test_values_that_differ_have_different_fingerprints():
    grid, cycle = np.arange(6).reshape(2, 3), []
    cycle.append(cycle)
    values = [1, 1.0, True, "1", b"1", None, [1], (1,), {1}, {1: 1}, [[1], 1], [1, [1]], 0.0, -0.0, cycle, [[]]]
    values += [grid, grid.T, grid.reshape(3, 2), grid.view(float), grid.astype(object), np.float32(1), np.float64(1)]
    values += [np.ma.masked_equal(grid, 1), np.ma.masked_equal(grid, 2), np.mean, np.median, np.add, np.add.reduce]
    values += [np.random.default_rng(1), np.random.default_rng(2)]
    for number in (1, 2):
        exec(f"class Model:\n    gain = {number}", names := {})
        values.append(names["Model"])
    assert len({fingerprint(value)[0] for value in values}) == len(values)
    assert fingerprint(np.asfortranarray(grid)) == fingerprint(grid)


def test_a_library_is_known_by_its_installed_files(tmp_path, monkeypatch):
    found = []
    for build in ("one", "two"):
        (tmp_path / build / "lab-1.0.dist-info").mkdir(parents=True)
        (tmp_path / build / "lab-1.0.dist-info/RECORD").write_text(f"lab/fit.py,sha256={build},10\n")
        monkeypatch.setitem(sys.modules, "lab", module := type(sys)("lab"))
        module.__path__ = [str(tmp_path / build / "lab")]
        found.append(release_of("lab.fit"))
    assert None not in found
    assert found[0] != found[1]
    assert release_of(__name__) is None


def test_what_cannot_be_compared_is_never_taken_for_the_same(monkeypatch):
    class Singleton:
        def __reduce__(self):
            return "SINGLETON"

    monkeypatch.setitem(globals(), "SINGLETON", Singleton())
    first, second = (Solver.of(lambda signal, key: {}, {"key": globals()["SINGLETON"]}) for _ in range(2))
    assert first.warnings
    assert first.digests != second.digests
