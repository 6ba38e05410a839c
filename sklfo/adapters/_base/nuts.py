"""The part of an adapter that samples by NUTS, whose refits can start from an earlier fit."""

import copy
import math
from typing import Any, Self

from sklfo._checks import check_integer
from sklfo.adapters._base.adapter import Adapter
from sklfo.adapters._base.chains import Chains, RunChains, Sampling, WarmStart
from sklfo.adapters._base.given import GivenPosterior
from sklfo.adapters._base.rows import Rows
from sklfo.adapters._base.seeds import seed_for_fit
from sklfo.adapters._base.warm import checked, converged_chains


class NUTSAdapter(Adapter):
    """A library supplies one run of its sampler. Checking and repeating such runs is done here."""

    n_draws: int
    n_chains: int
    n_warmup: int
    _start: WarmStart | None = None
    _inherited = (*Adapter._inherited, "_start")

    # What each library defines.

    def _sampler(self, rows: Rows) -> RunChains:
        """The function that runs the chains on these training rows."""
        raise NotImplementedError

    def _sampler_options(self) -> dict[str, Any]:
        raise NotImplementedError

    # Shared steps.

    def starting_from(self, start: WarmStart | None, *, brief: bool = False) -> Self:
        """A copy whose ``fit`` begins where a fit with this ``warm_start_`` left off."""
        warm = copy.copy(self)
        warm._start = start and start._replace(brief=brief)
        return warm

    def _check_parameters(self) -> None:
        check_integer(self.n_chains, "n_chains", 1)
        check_integer(self.n_draws, "n_draws", self.n_chains)
        check_integer(self.n_warmup, "n_warmup", 0)

    def _sample(self, rows: Rows) -> Chains:
        length = math.ceil(self.n_draws / self.n_chains)
        sampling = Sampling(self.n_chains, length, self.n_warmup, self._sampler_options())
        self.seed_ = seed_for_fit(self.random_state, len(rows))
        chains, self.warm_start_ = converged_chains(
            self._sampler(rows), sampling, self._start, self.seed_, len(rows)
        )
        return chains

    def _adopt(self, given: GivenPosterior) -> Chains:
        self.seed_ = seed_for_fit(self.random_state, len(self.y_train_))
        chains, self.warm_start_ = checked(self._verified(given), len(self.y_train_))
        return chains

    def __sklfo_cache_key__(self) -> Any:
        return super().__sklfo_cache_key__(), self._start and tuple(self._start)
