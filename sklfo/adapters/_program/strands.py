"""Finding which arrays of a model run along its rows."""

import re
from collections import defaultdict
from collections.abc import Container

from sklfo.adapters._program.backend import Shapes, Strand


def strands_by_growth(full: Shapes, short: Shapes, n_more: int) -> tuple[list[Strand], list[str]]:
    """Those that gain one entry with each of ``n_more`` rows, and names that change otherwise."""
    strands, irregular, before = [], [], _families(short)
    for pattern, names in _families(full).items():
        same_shape = len({full[name] for name in names}) == 1
        if len(names) - len(before.get(pattern, ())) == n_more and same_shape:
            strands.append(Strand(tuple(names), None, len(names)))
            continue
        for name in names:
            shape, earlier = full[name], short.get(name)
            if shape == earlier:
                continue
            comparable = earlier is not None and len(earlier) == len(shape)
            growth = [a - b for a, b in zip(shape, earlier or (), strict=False)]
            if comparable and sorted(growth) == [0] * (len(shape) - 1) + [n_more]:
                axis = growth.index(n_more)
                strands.append(Strand((name,), axis, shape[axis]))
            else:
                irregular.append(name)
    return strands, irregular


def strands_by_length(shapes: Shapes, lengths: Container[int]) -> list[Strand]:
    """Those whose length is about that of the series, for a model that cannot be built again."""
    strands = []
    for names in _families(shapes).values():
        if len(names) > 1 and len(names) in lengths and len({shapes[n] for n in names}) == 1:
            strands.append(Strand(tuple(names), None, len(names)))
            continue
        for name in names:
            fitting = [(size, -axis) for axis, size in enumerate(shapes[name]) if size in lengths]
            if fitting:
                strands.append(Strand((name,), -max(fitting)[1], max(fitting)[0]))
    return strands


def _families(shapes: Shapes) -> dict[str, list[str]]:
    """Names that differ only in their numbers, as from a loop over the rows."""
    families = defaultdict(list)
    for name in shapes:
        families[re.sub(r"\d+", "#", name)].append(name)
    return families
