"""The cache never returns another model's fits, and still resumes."""

import sqlite3
import subprocess
import sys
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from oracles import noise

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo._runtime.fingerprint import Fingerprints

Y = noise(24)
MODEL = """
import collections, dataclasses, enum, functools, logging, threading, types
import numpy as np, pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.preprocessing import FunctionTransformer
FITS, LOCK, LOG = [], threading.Lock(), logging.getLogger("model")
{top}
class Model(BaseEstimator):
    {member}
    def fit(self, X, y):
        with LOCK:
            FITS.append(len(y)); LOG.debug("fit")
        {statement}
        self.mean_ = float({value})
        return self
    def sample_posterior(self): return np.full(1000, self.mean_)
    def log_likelihood(self, X, y, draws): return -((y - draws[:, None]) ** 2)
"""
PLACES = {
    "global": {"top": "V = @", "value": "V"},
    "class constant": {"member": "V = @", "value": "self.V"},
    "method default": {"member": "def v(self, v=@): return v", "value": "self.v()"},
    "property": {"top": "V = @", "member": "v = property(lambda self: V)", "value": "self.v"},
    "cached property": {
        "member": "@@functools.cached_property\n    def v(self): return @",
        "value": "self.v",
    },
    "static method": {"member": "v = staticmethod(lambda: @)", "value": "self.v()"},
    "helper of a helper": {"top": "def a(): return @\ndef b(): return a()", "value": "b()"},
    "memoised helper": {"top": "v = functools.cache(lambda: @)", "value": "v()"},
    "vectorised helper": {"top": "v = np.vectorize(lambda x: @)", "value": "v(0)"},
    "wrapped library function": {
        "top": "v = functools.wraps(np.sum)(lambda: @)",
        "value": "v()",
    },
    "helper in a library's object": {
        "top": "V = @\nT = FunctionTransformer(lambda x: V)",
        "value": "T.func(0)",
    },
    "module": {"top": "m = types.ModuleType('m'); m.V = @", "value": "getattr(m, 'v'.upper())"},
    "computed name": {"top": "V = @", "value": "globals()['V']"},
    "frozen distribution": {"top": "D = stats.norm(@)", "value": "D.mean()"},
    "dataclass": {"top": "@@dataclasses.dataclass\nclass C:\n    v: int = @", "value": "C().v"},
    "enum": {"top": "class E(enum.Enum):\n    V = @", "value": "E.V.value"},
    "slots": {"top": "class C:\n    __slots__ = ['v']\nc = C(); c.v = @", "value": "c.v"},
    "unpickled attribute": {
        "top": "class C:\n    def __getstate__(self): return {}\nc = C(); c.v = @",
        "value": "c.v",
    },
    "named tuple": {"top": "c = collections.namedtuple('C', 'v')(@)", "value": "c.v"},
    "frame": {"top": "F = pd.DataFrame({'v': [[@]]})", "value": "F.v[0][0]"},
    "object array": {"top": "A = np.array([lambda: @])", "value": "A[0]()"},
    "list that is read": {"top": "L = [@]", "statement": "L.append(0)", "value": "L[0]"},
}


def source(number, **parts):
    parts = {"top": "", "member": "", "statement": ""} | parts
    return MODEL.format(**parts).replace("@@", "\0").replace("@", str(number)).replace("\0", "@")


def notebook(number, **parts):
    scope = {"__name__": "__main__"}
    exec(source(number, **parts), scope)
    return scope


def assert_scores(scope, mean, folder):
    cv = LeaveFutureOut(22)
    result = cross_validate_lfo(scope["Model"](), None, Y, cv=cv, method="exact", memory=folder)
    assert result.elpd == pytest.approx(-np.sum((Y[22:] - mean) ** 2))


@pytest.mark.parametrize("place", PLACES)
def test_an_edit_misses_and_no_edit_hits(place, tmp_path):
    for number, n_fits in [(1, 2), (2, 2), (1, 0)]:
        scope = notebook(number, **PLACES[place])
        assert_scores(scope, number, tmp_path)
        assert len(scope["FITS"]) == n_fits


@pytest.mark.parametrize("method", ["log_likelihood", "sample_predictive"])
def test_a_change_that_no_key_can_see_is_found_by_the_stored_numbers(method, tmp_path):
    formula = "pd.eval('V + 0')"  # as in patsy's "bs(x, df=K)"
    members = {
        "log_likelihood": f"def sample_posterior(self): return np.full(1000, self.mean_)\n"
        f"    def train_log_likelihood(self, draws): return np.full((1000, self.n_), {formula})",
        "sample_predictive": "def sample_predictive(self, X, y, draws, random_state):\n"
        f"        return np.full((1000, len(X) - len(y)), {formula})",
    }
    scope = notebook(1, member=members[method], statement="self.n_ = len(y)", value=formula)
    for number, n_fits in [(1, 2), (1, 2), (2, 4), (2, 4)]:
        scope["V"] = number
        assert_scores(scope, number, tmp_path)
        assert len(scope["FITS"]) == n_fits


def test_a_class_still_sees_its_notebook_after_a_hit(tmp_path):
    scope = notebook(1, **PLACES["global"])
    for number in (1, 1, 2):
        scope["V"] = number
        assert_scores(scope, number, tmp_path)
    assert len(scope["FITS"]) == 4


@pytest.mark.slow
def test_resumes_in_another_process_until_an_imported_file_changes(tmp_path):
    top = "\n".join(PLACES[place]["top"] for place in ("dataclass", "frozen distribution"))
    script = source(
        0,
        top=top + "\nS = set('abc')",
        statement="from settings import V",
        value="V + C().v + D.mean() * len(S)",
    )
    script += (
        "import sklfo\nr = sklfo.cross_validate_lfo(Model(), None, np.zeros(21), memory='m')\n"
    )
    (tmp_path / "run.py").write_text(script + "print(len(FITS), round(r.elpd))")
    for number, expected in [(1, "1 -1"), (1, "0 -1"), (2, "1 -4")]:
        (tmp_path / "settings.py").write_text(f"V = {number}")
        command = [sys.executable, "-B", "run.py"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout.strip() == expected, done.stderr


def test_a_worker_makes_the_same_key():
    model = notebook(1, top="norm = stats.norm", value="norm(1).mean()")["Model"]
    model.fit.__globals__["LOCK"] = None  # which could not be sent
    command = "import pickle, sys; f, m = pickle.load(sys.stdin.buffer); print(f.of(m))"
    sent = cloudpickle.dumps((Fingerprints(), model()))
    done = subprocess.run([sys.executable, "-c", command], input=sent, capture_output=True)
    assert done.stdout.decode().strip() == Fingerprints().of(model()), done.stderr


def test_an_unreadable_object_turns_the_cache_off(tmp_path):
    scope = notebook(1, value="DB.execute('select v from t').fetchone()[0]")
    scope["DB"] = database = sqlite3.connect(":memory:")
    database.execute("create table t as select 1 as v")
    for number in (1, 2):
        database.execute(f"update t set v = {number}")
        with pytest.warns(LFOWarning, match="memory= is not used.*Connection"):
            assert_scores(scope, number, tmp_path)
    database.close()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda rain, y: rain, lambda temp, y: temp),
        (pd.Series([1], dtype=object), pd.Series(["1"], dtype=object)),
        (
            pd.Series(pd.Categorical(["a"], ["a", "b"])),
            pd.Series(pd.Categorical(["a"], ["b", "a"])),
        ),
        (pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})),
        (np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2], mask=[1, 0])),
        (types.SimpleNamespace(v=[1]), types.SimpleNamespace(v=(1,))),
    ],
)
def test_near_twins_differ(one, other):
    assert Fingerprints().of(one) == Fingerprints().of(one) != Fingerprints().of(other)
