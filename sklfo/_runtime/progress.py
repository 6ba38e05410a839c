"""The progress bar."""

import sys
import time
from typing import Any, Self

from sklfo._checks import check_choice

_QUIET_SECONDS = 2  # under "auto", a run that ends sooner shows no bar


class Progress:
    """A bar that counts origins and fits. With no arguments it shows nothing.

    Under ``show="auto"`` it appears only on long runs in a terminal or notebook.

    Origins come in bursts, between fits that take most of the time. So while planned fits remain,
    the time left is their cost times the seconds that a unit of cost has taken so far. Otherwise it
    follows from the pace of the whole run, fits included.
    """

    def __init__(self, n_origins: int = 0, show: bool | str = False) -> None:
        check_choice(show, "progress", ("auto", True, False))
        self._n_fits = self._n_awaited = 0
        self._planned_cost = self._paid_cost = self._planned_at = 0.0
        self._bar: Any = None
        if show is True or (show == "auto" and _is_interactive()):
            self._bar = self._make_bar(n_origins, always=show is True)

    def expect(self, n_fits: int, cost: float) -> None:
        """So many more fits are planned, at this cost together, in any unit."""
        if not self._planned_cost:
            self._planned_at = time.monotonic()
        self._n_awaited += n_fits
        self._planned_cost += cost
        self.advance()

    def advance(self, origins: int = 0, fits: int = 0, cost: float = 0) -> None:
        """More is done. Fits with a ``cost`` are among the planned ones."""
        self._n_fits += fits
        self._n_awaited -= fits if cost else 0
        self._paid_cost += cost
        if self._bar is not None:
            of_all = f"/{self._n_fits + self._n_awaited}" if self._n_awaited else ""
            self._bar.set_postfix(fits=f"{self._n_fits}{of_all}", refresh=False)
            self._bar.update(origins)

    def restart(self) -> None:
        """The origins are all to be scored again."""
        if self._bar is not None:
            self._bar.update(-self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _seconds_left(self) -> float | None:
        """For the planned fits; None if none remain, or none is done yet."""
        if not (self._n_awaited and self._paid_cost):
            return None
        pace = (time.monotonic() - self._planned_at) / self._paid_cost
        return pace * (self._planned_cost - self._paid_cost)

    def _make_bar(self, n_origins: int, *, always: bool) -> Any:
        from tqdm import tqdm

        seconds_left = self._seconds_left

        class Bar(tqdm):
            @property
            def format_dict(self) -> Any:
                shown = super().format_dict
                if left := seconds_left():  # tqdm takes the time left from the rate
                    shown["rate"] = (shown["total"] - shown["n"]) / left
                return shown

        return Bar(
            total=n_origins,
            desc="origins",
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]",
            postfix={"fits": 0},
            miniters=0,
            smoothing=0,
            delay=0 if always else _QUIET_SECONDS,
            leave=always,
        )


def _is_interactive() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
