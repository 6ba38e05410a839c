"""Reading a model function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklfo._checks import listed
from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program import target as targets
from sklfo.adapters._program.arguments import WRAP, Call, Rows
from sklfo.adapters._program.backend import (
    Build,
    Evaluation,
    Layout,
    Refusal,
    ShapeRefusal,
    Shapes,
    Strand,
)
from sklfo.adapters._program.layouts import (
    density_shapes,
    lay_out,
    needs_missing,
    require_finite,
    side_note,
    without_missing,
)
from sklfo.adapters._program.prefixes import SIDE, TARGET, PrefixProgram, RebuiltForFits
from sklfo.adapters._program.probes import Probe, looks_ahead
from sklfo.adapters._program.reading import Reading
from sklfo.adapters._program.specimen import differ
from sklfo.adapters._program.states import Steps
from sklfo.adapters._program.strands import strands_by_growth, strands_by_length
from sklfo.adapters._program.target import Match

CONSTANTS = (
    "The model takes constants from X or from the length of the series. They were computed once, "
    "from all rows."
)
UNSORTED = (
    "The table is not in order of time, and the model function counts on its order, as with a "
    "reshape, a shift over all rows or an index made outside it. It is given the rows sorted by "
    "time, so let it take each row's store and time from X. Or sort the table by time first."
)


def read_function(
    calls: Sequence[Call], make_build: Callable[[Call], Build], named: Sequence[str], n_known: int
) -> Reading:
    """No fit will have fewer than ``n_known`` rows.

    A function is shown NaN only if stand-ins for the missing values would not do.
    """
    rows = calls[0].rows
    reader = partial(_Reader, rows=rows, named=named, n_known=n_known)
    if not np.isnan(rows.y).any():
        return _first_that_runs(calls, make_build, reader)
    try:
        filled = rows.filled(low=True)
        return _first_that_runs([call.on(filled) for call in calls], make_build, reader)
    except ValueError as error:
        with suppress(ValueError), recorded_warnings():
            return _first_that_runs(calls, make_build, reader)
        raise error from error.__cause__


def _first_that_runs(
    calls: Sequence[Call], make_build: Callable[[Call], Build], reader: Callable[[Probe], "_Reader"]
) -> Reading:
    errors: list[tuple[Call, Exception]] = []
    refusals: dict[str, Refusal] = {}  # by the parameter that got y
    for call in calls:
        if call.target in refusals:
            continue
        try:
            probe = Probe(call, make_build)
        except (Refusal, ImportError):
            raise
        except Exception as error:
            errors.append((call, error))
            continue
        try:
            return reader(probe).read()
        except ShapeRefusal as refusal:
            errors.append((call, refusal))
        except Refusal as refusal:
            usual = call.form == "arrays"
            refusals[call.target] = refusal if usual else Refusal(f"{refusal} {_mapping(call)}")
    # The error to report is that of the likeliest way to pass y.
    failed = [(call, error) for call, error in errors if call.target == calls[0].target]
    if failed and isinstance(failed[0][1], Refusal):
        raise Refusal(f"{failed[0][1]} {_mapping(failed[0][0])}")
    if calls[0].target in refusals:
        raise refusals[calls[0].target]
    call, cause = failed[0]
    raise ValueError(
        f"The model function raised {type(cause).__name__}: {cause}\n{_mapping(call)}"
    ) from cause


def _mapping(call: Call) -> str:
    return f"Of its parameters, {call.describe()}. {WRAP}"


class _Reader:
    def __init__(self, probe: Probe, rows: Rows, named: Sequence[str], n_known: int) -> None:
        self.probe, self.rows, self.named, self.n_known = probe, rows, named, n_known
        self.y, self.terms, self.n_rows = rows.y, probe.terms, len(rows.y)
        self.is_filled = probe.call.rows is not rows
        self.n_short = min(max(n_known, self.n_rows // 2), self.n_rows - 1)
        self.short = probe.on_first(self.n_short)
        self.growing: Sequence[str] = ()

    def read(self) -> Reading:
        probe, n_rows = self.probe, self.n_rows
        targets.require_known(self.named, self.terms)
        strands, unruly = self._growth(
            density_shapes(self.terms), density_shapes(self.short[1].terms) if self.short else None
        )
        states, irregular = self._growth(
            probe.build.shapes, self.short[0].shapes if self.short else None
        )
        self.growing = (*(name for strand in states for name in strand.names), *irregular)
        unruly += [name for name in self._changing_totals(strands) if name not in unruly]
        if (order := self.rows.order) is not None:
            # The first half stays put, since codes for stores often follow their first appearance.
            half = n_rows // 2
            whole = [strand for strand in strands if strand.length == n_rows]
            if not whole or probe.minds_order(whole, np.r_[:half, half + order[half:].argsort()]):
                raise Refusal(UNSORTED)
        if unruly:
            return self._read_by_prefixes(strands, unruly)

        moving_prior = self._prior_from_later_y(strands)
        matches = self._matches(strands)
        layout = lay_out(n_rows, self.terms, strands, matches, self.y, self.growing, states)
        self._require_gaps_unseen(layout, rebuilt=moving_prior)
        moved = list(probe.evaluation.priors) if moving_prior else []
        constants = self._changed_constant(strands, skip=moved) is not None
        program: Any = probe.build.compile(layout)
        dependent = probe.has_memory(strands)
        obstacle = None
        if moving_prior is not None:
            obstacle = looks_ahead(f"the prior of {moving_prior!r}")
            if constants or self.growing:
                raise Refusal(obstacle)
            obstacle += " Or use method='exact', which builds and compiles the model for each fit."
            program = RebuiltForFits(self._build_on, program)
        return Reading(
            program,
            layout,
            probe,
            matches,
            probe.y,
            dependent=dependent,
            counts_rows=dependent or bool(self.growing) or probe.counts_rows(strands),
            notes=side_note(layout)
            + [CONSTANTS] * constants
            + probe.verify(matches, self.y, dependent),
            takes_constants=constants,
            reweighting_obstacle=obstacle,
            steps=Steps(program, layout, matches, probe.y, dependent),
            looks_across=lambda rows: any(
                probe.sees_values(match.strand, rows.start, rows[1:]) for match in matches
            ),
        )

    def _require_gaps_unseen(self, layout: Layout, rebuilt: str | None) -> None:
        """``rebuilt`` names the cause, if fits build the model anew and so switch off no row."""
        probe = self.probe
        if not self.is_filled:
            if np.isnan(self.y).any():
                require_finite(probe.evaluations, layout)
            return
        other = probe.attempt(probe.call.on(self.rows.filled(low=False)))
        if rebuilt or other is None:
            raise Refusal(needs_missing(rebuilt or layout.target[0].names[0]))
        shown = probe.attempt(probe.call.on(self.rows)) or other  # it may ask what is missing
        theirs, real = (without_missing(found[1], layout) for found in (other, shown))
        for name, values in without_missing(probe.evaluation, layout).items():
            own = real[name] if name in real and real[name].shape == values.shape else values
            if differ(values, theirs.get(name)) or differ(
                values, np.where(np.isfinite(own), own, values)
            ):
                raise Refusal(needs_missing(name))

    def _growth(self, full: Shapes, short: Shapes | None) -> tuple[list[Strand], list[str]]:
        if short is None:  # the function takes one length only
            return strands_by_length(full, range(self.n_rows * 3 // 4 + 1, self.n_rows + 1)), []
        return strands_by_growth(full, short, self.n_rows - self.n_short)

    def _changing_totals(self, strands: Sequence[Strand]) -> list[str]:
        """Terms that take in more data with more rows, although their shape stays."""
        in_strands = {name for strand in strands for name in strand.names}
        return [
            name
            for name, term in (self.short[1].terms if self.short else {}).items()
            if name in self.terms and name not in in_strands
            if (
                differ(term.log_density, self.terms[name].log_density)
                if term.observed is None
                else differ(term.observed, self.probe.evaluation.terms[name].observed)
            )
        ]

    def _changed_constant(self, strands: Sequence[Strand], skip: Sequence[str] = ()) -> str | None:
        if self.short is None:
            return None
        return self.probe.first_change(
            self.short[1], strands, range(self.n_short), [*skip, *self.growing]
        )

    def _build_on(self, n_rows: int) -> Build:
        call = self.probe.call
        return self.probe.make_build(call.on(call.rows.take(slice(0, n_rows))))

    def _prior_from_later_y(
        self, strands: Sequence[Strand], skip: Sequence[str] = ()
    ) -> str | None:
        if self.n_known < self.n_rows:
            return self.probe.prior_from_later_y(strands, self.n_known, skip)
        # No later row is known yet, so the last one stands in for it.
        rows = self.probe.call.rows.take(np.append(np.arange(self.n_rows), self.n_rows - 1))
        try:
            longer = Probe(self.probe.call.on(rows), self.probe.make_build)
        except Exception:
            return None
        grown, irregular = strands_by_growth(
            density_shapes(longer.evaluation.terms), density_shapes(self.terms), 1
        )
        return longer.prior_from_later_y(grown, self.n_rows, [*skip, *irregular])

    def _matches(self, strands: Sequence[Strand]) -> list[Match]:
        width, found = self.y[:1].size, []
        for strand in strands:
            first = self.n_rows - strand.length
            match = targets.find_match([(strand, first)], self.probe.at_points, self.y)
            is_named = bool(set(strand.names) & set(self.named))
            if is_named and self.terms[strand.names[0]].observed is None:
                match = targets.potential_match(strand, first, self.y)
            found.append(match)
        chosen = targets.choose([match for match in found if match], self.named, self.terms, width)
        for find in (self.probe.residual_match, self.probe.curve_match):
            if not chosen:
                chosen = targets.choose(
                    [*filter(None, map(find, strands))], self.named, self.terms, width
                )
        if not chosen:
            raise targets.no_target(self.terms, self.named, self.y)
        whole = targets.completed(chosen, strands, self.named, self.terms, self.y)
        for match in chosen:
            targets.require_no_broadcast(match.name, self.terms)
            if not self.probe.responds_to_y(match.strand.names):
                raise Refusal(
                    f"{match.name!r} does not change with the y that the function is given, so it "
                    f"takes its data from elsewhere. {_mapping(self.probe.call)}"
                )
            # One column of y may well be predicted from another in the same row.
            row, masks = self.n_known, not any(one.potential for one in whole)
            if width == 1 and self.probe.sees_values(
                match.strand, row, range(row, row + 1), masks=masks
            ):
                raise Refusal(
                    f"The model looks ahead: the distribution of {match.name!r} in a row depends "
                    "on that row's own value of y. Shift a rolling mean or a smoothed level by one "
                    "row. In place of a mask that is made from y, use a censored or zero-inflated "
                    "distribution, or put NaN in y for the rows to leave out."
                )
        return whole

    def _read_by_prefixes(self, strands: list[Strand], unruly: list[str]) -> Reading:
        probe, n_rows = self.probe, self.n_rows
        if name := self._prior_from_later_y(strands, skip=unruly):
            raise Refusal(looks_ahead(f"the prior of {name!r}"))
        whole = [_as_strand(name, self.probe.evaluation, n_rows) for name in unruly]
        matches = self._matches([*strands, *whole])
        changed = self._changed_constant(strands, skip=unruly)
        if self.growing or changed:
            cause = "latent variables that grow" if self.growing else "constants that change"
            raise Refusal(
                f"{unruly[0]!r} changes with the rows but has no entry for each, so the model must "
                f"be built anew at every length. That is wrong for {cause} with the rows, as in "
                f"{(*self.growing, changed)[0]!r}. Give {unruly[0]!r} one log density per row."
            )
        scored = [name for match in matches for name in match.strand.names]
        others = [n for one in (*strands, *whole) for n in one.names if n not in scored]
        for name in (n for n in unruly if n in others and probe.responds_to_y([n])):
            raise Refusal(
                f"{name!r} depends on y, but is not scored. If it is part of the likelihood, name "
                f"it too, as in target={[*scored, name]}."
            )
        exposed = Layout(n_rows, {}, tuple(match.strand for match in matches))
        self._require_gaps_unseen(exposed, rebuilt=unruly[0])
        program: Any = PrefixProgram(
            self._build_on,
            range(max(self.n_known, 1), n_rows + 1),
            {TARGET: scored, SIDE: others},
            probe.build.compile(exposed),
        )
        by_row = [(Strand((role,), 0, n_rows),) for role in (TARGET, SIDE)]
        layout = replace(exposed, target=by_row[0], side=by_row[1] if others else ())
        notes = [
            f"{listed([repr(name) for name in unruly])} cannot be split into rows, so the model "
            "was compiled at every length. One log density per row would be much faster."
        ]
        notes += side_note(replace(layout, side=tuple(Strand((n,), 0, 0) for n in others)))
        notes += probe.verify(matches, self.y)
        # Only a term with an entry for each row can be drawn from.
        matches = [replace(m, potential=True) if m.strand in whole else m for m in matches]
        return Reading(program, layout, probe, matches, self.y, notes=notes)


def _as_strand(name: str, evaluation: Evaluation, n_rows: int) -> Strand:
    observed = evaluation.terms[name].observed
    return Strand((name,), 0, len(observed) if observed is not None and observed.ndim else n_rows)
