"""A Stan program's text, and filling its data block from rows."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sklfo._checks import listed
from sklfo._input.tables import as_numbers, copy_table, to_pandas
from sklfo.adapters._stan.engine import DataError, Model
from sklfo.adapters._whole_series import Rows

Data = Callable[[Any, np.ndarray], Mapping[str, Any]] | Mapping[str, Any] | None
_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"^[ \t]*#include\s+[<\"']?([^\s>\"']+).*", re.MULTILINE)
_DECLARATION = re.compile(r"(?:array\s*\[(.*?)\])?\s*(\w+)\s*(?:\[(.*)\])?\s*([\w\s,]+)", re.DOTALL)


class Declaration(NamedTuple):
    is_integer: bool
    sizes: list[str]


def read_source(program: Any, folder: Path = Path()) -> str:
    """The text, with that of included files in it."""
    if not isinstance(program, str | os.PathLike):
        raise TypeError(f"program must be a Stan program's text or its path; got {program!r}.")
    if isinstance(program, os.PathLike) or "{" not in program:
        path = folder / program
        folder = path.parent if folder == Path() else folder
        program = path.read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda found: read_source(Path(found[1]), folder), program)


@dataclass(frozen=True)
class Program:
    source: str
    given: Data
    has_features: bool  # False if X only stands in for None

    def on(self, rows: Rows) -> Model:
        data = self.data(rows)
        try:
            return Model(self.source, data)
        except DataError as error:
            if absent := [name for name in self.declarations if name not in data]:
                mend = f"data(X, y) returns no {listed(absent)}. Add what is missing."
            elif "unsupported" in str(error):
                mend = "The interpreter lacks this. Write it out, or use PrefixEstimator."
            else:
                mend = (
                    "Check that the data are for just the rows that data(X, y) is passed, and "
                    "that min_train_size leaves enough of them."
                )
            raise DataError(
                f"The Stan program does not run on {len(rows)} rows: {error}. {mend}"
            ) from None

    def data(self, rows: Rows) -> dict[str, Any]:
        data = self.given(copy_table(rows.X), rows.y.copy()) if callable(self.given) else None
        if not isinstance(data if callable(self.given) else self.given, Mapping | None):
            raise TypeError(
                "data must be a function of X and y that returns a dict, or a dict of constants."
            )
        data = self._filled(rows) if data is None else data
        return {
            name: _as_declared(data[name], declared)
            for name, declared in self.declarations.items()
            if name in data
        }

    def holders_of_y(self, rows: Rows) -> list[str]:
        return [name for name, value in self.data(rows).items() if np.array_equal(value, rows.y)]

    def block(self, name: str) -> str:
        """Without its comments."""
        code = _COMMENT.sub("", self.source)
        if not (found := re.search(rf"(?:^|\}})\s*{name}\s*\{{", code)):
            return ""
        depths = np.cumsum([(c == "{") - (c == "}") for c in code[found.end() :]])
        return code[found.end() :][: np.argmax(depths < 0)]

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        declared = dict[str, Declaration]()
        for statement in re.sub(r"<[^;]*>", " ", self.block("data")).split(";"):
            if found := _DECLARATION.fullmatch(statement.strip()):
                sizes = re.findall(r"[^,\s][^,]*", f"{found[1] or ''},{found[3] or ''}")
                one = Declaration(found[2] == "int", [size.strip() for size in sizes])
                declared |= dict.fromkeys(found[4].replace(",", " ").split(), one)
            elif statement.strip():  # a tuple
                declared[statement.split()[-1]] = Declaration(False, [])
        return declared

    def _filled(self, rows: Rows) -> dict[str, Any]:
        """y, the columns of X and X itself by name, and each size from what it is the size of."""
        assert not callable(self.given)
        declared, constants = self.declarations, dict(self.given or {})
        table = to_pandas(rows.X).iloc[:, : None if self.has_features else 0]
        data = {name: as_numbers(table[name], name) for name in table if name in declared}
        free = [n for n, one in declared.items() if one.sizes and n not in {*data, *constants}]
        named = [name for name in ("y", rows.y_name, "Y") if name in declared]
        others = [name for name in free if name not in ("X", "x")] or free
        if target := next(iter(named or (others if len(others) == 1 else [])), None):
            data[target] = rows.y
        for name in {"X", "x"} & (set(free) - {target}) if table.shape[1] else ():
            is_vector = len(declared[name].sizes) == table.shape[1] == 1
            data[name] = as_numbers(table.iloc[:, 0] if is_vector else table, "X")
        if clashing := [name for name in data if name in constants]:
            raise ValueError(
                f"data holds {listed(clashing)}, but each fit takes that from its own rows of X "
                "and y. Leave it out of data, which is for constants."
            )
        for name, values in list(data.items()):
            sizes = zip(declared[name].sizes, values.shape, strict=False)
            data |= {size: count for size, count in sizes if size in declared}
        unfilled = [name for name in declared if name not in {*data, *constants}]
        if unfilled or not target:
            raise ValueError(
                f"Cannot tell how to fill {unfilled or 'y'} in the program's data block. Pass "
                "constants as data={name: value}, give X columns of those names, or pass a "
                "function data(X, y) that returns the whole block."
            )
        return constants | data


def _as_declared(value: Any, declared: Declaration) -> Any:
    if isinstance(value, Mapping | tuple) and not declared.sizes:
        return value
    values = np.asarray(value, float)
    is_whole = declared.is_integer and np.array_equal(values, values.round())
    return values.astype(int) if is_whole else values
