"""Modules that stored objects name, and where their contents are now."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "sklfo._compare": "sklfo._results.compare",
    "sklfo._driver": "sklfo._selection.driver",
    "sklfo._input.clock": "sklfo._input.calendar.steps",
    "sklfo._loo": "sklfo._selection.loo",
    "sklfo._refittable": "sklfo._estimator.refittable",
    "sklfo._result": "sklfo._results.result",
    "sklfo._scorer": "sklfo._selection.scorer",
    "sklfo._search": "sklfo._selection.search",
    "sklfo._split": "sklfo._selection.split",
    "sklfo.models._design": "sklfo.models._table.design",
    "sklfo.models._mcmc": "sklfo._numerics.mcmc",
    "sklfo.models._mcmc.sampler": "sklfo._numerics.mcmc.sampler",
    "sklfo.models._rows": "sklfo.models._table.rows",
    "sklfo.models._sampler": "sklfo._numerics.mcmc.sampler",
}


class _Forwarder(MetaPathFinder, Loader):
    """pickle imports a class's module by name, so an old name must still import."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
