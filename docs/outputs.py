"""Renew the pictures and printed output in the README and the manual, or in the pages named.

Each page's snippets are run as they stand. examples/volatility.py draws its own picture. Needs all
extras.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.plot import plot_forecasts, plot_pareto_k

DOCS = Path(__file__).parent
SNIPPET = re.compile(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)


def renew(page: Path) -> dict[str, Any]:
    """The page's figures take its pictures' names, in order. Returns its variables."""
    scope = {"__name__": "__main__"}

    def with_output(found: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(found[2], scope)
        output = re.sub(r" +\n", "\n", printed.getvalue())
        return f"{found[1]}\n\n```text\n{output}```" if found[3] else found[1]

    text = SNIPPET.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    names = re.findall(r"!\[.*?\]\((images/.*?)\)", text)
    for number, name in zip(plt.get_fignums(), names, strict=False):
        plt.figure(number).savefig(DOCS / name, dpi=100)
    plt.close("all")
    return scope


def draw_overview(model: Any, table: Any) -> None:
    cv = LeaveFutureOut("1952-01-01")
    result = cross_validate_lfo(model, table, "passengers", cv=cv, metrics="pit", random_state=0)
    figure, (top, bottom) = plt.subplots(
        2, figsize=(8, 4.2), sharex=True, layout="constrained", height_ratios=(2, 1)
    )
    plot_forecasts(result, ax=top).set(xlabel="", ylabel="airline passengers")
    plot_pareto_k(result, ax=bottom).set(xlabel="")
    title = f"{len(result.pointwise)} forecasts scored from {result.n_fits} fits"
    figure.suptitle(title, fontweight="bold")
    figure.savefig(DOCS / "images/overview.png", dpi=100)
    plt.close(figure)  # or it would be saved as the next page's first picture


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or [DOCS.parent / "README.md", *DOCS.glob("*.md")]):
        variables = renew(page)
        if page.stem == "tutorial":
            draw_overview(variables["models"]["log AR"], variables["table"])
