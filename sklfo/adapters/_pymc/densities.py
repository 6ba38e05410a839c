"""A model's log densities, with an entry for each row wherever that can be had."""

from pytensor.graph.basic import Variable

from sklfo.adapters._program.backend import Arrays, Refusal
from sklfo.adapters._pymc.batched.example import Example
from sklfo.adapters._pymc.graphs import ModelGraphs
from sklfo.adapters._pymc.terms import checked_by_entry, unsummed
from sklfo.adapters._pymc.traversal import random_part


class Densities:
    def __init__(self, graphs: ModelGraphs, typical: Arrays) -> None:
        self.typical = typical
        given = graphs.given({name: value[None] for name, value in typical.items()})
        self.example = Example(given)
        self.priors, terms = graphs.log_densities()
        for name, density in (self.priors | terms).items():
            if density in random_part([density]):
                raise Refusal(
                    f"The log density of {name!r} is itself random, as with pm.Minibatch or "
                    "pm.Simulator. Give the model all its rows, and a density to evaluate."
                )
        self.example.include(list(terms.values()))
        checked = checked_by_entry(list(terms.values()), self.example.shape)
        observed = {name: variable.value for name, variable in graphs.observed.items()}
        self.terms = {
            name: self._finest(density, observed.get(name))
            for name, density in zip(terms, checked, strict=True)
        }

    def checked(self, density: Variable) -> Variable:
        return checked_by_entry([density], self.example.shape)[0]

    def refined(self, density: Variable, observed: Variable) -> Variable:
        return self._finest(self.checked(density), observed)

    def _finest(self, density: Variable, observed: Variable | None) -> Variable:
        entries = unsummed(density, self.example.shape)
        if entries is None or observed is None:
            return density if entries is None else entries
        shape = self.example.shape(entries)
        return entries if shape == self.example.shape(observed)[: len(shape)] else density
