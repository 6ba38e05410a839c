"""Arguments whose pandas indexes disagree about which rows go together."""

from typing import Any

from sklfo._input.tables import is_pandas


def misalignment(**tables: Any) -> list[str]:
    """Warnings for tables that have the same index labels as the first, in another order.

    Rows are paired by position, where a pandas user may expect them to be aligned by label.
    Arguments that are not pandas objects are ignored.
    """
    indexes = {name: table.index for name, table in tables.items() if is_pandas(table)}
    first, found = next(iter(indexes), ""), []
    for name, index in indexes.items():
        reference = indexes[first]
        comparable = len(index) == len(reference) and index.nlevels == reference.nlevels
        if (
            comparable
            and not index.equals(reference)
            and index.isin(reference).all()
            and reference.isin(index).all()
        ):
            row = next(
                i for i, pair in enumerate(zip(reference, index, strict=True)) if pair[0] != pair[1]
            )
            found.append(
                f"{first} and {name} have the same index labels in different orders: row {row} is "
                f"{reference[row]} in {first} and {index[row]} in {name}. Rows are paired by "
                f"position. Pass {name}.loc[{first}.index], or {name}.to_numpy() if the positions "
                "are right."
            )
    return found
