"""What `sample` returns."""

import contextlib
import importlib
import os
import pickle
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.convergence import announce
from stratjax.analysis.diagnostics.summary import Summary, summarise
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.analysis.strata import probabilities
from stratjax.io.arviz import to_arviz
from stratjax.io.checkpoint import save_run
from stratjax.io.gsd import write_gsd
from stratjax.io.tables import to_pandas, write_csv
from stratjax.io.xyz import write_xyz
from stratjax.model.model import Quantity

if TYPE_CHECKING:
    import pandas


class _Perishable:
    """Pickles a value with pickle, cloudpickle or dill, or as None if all three fail."""

    def __init__(self, value: object):
        self.value = value

    def __deepcopy__(self, memo: object) -> "_Perishable":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        for name in ("pickle", "cloudpickle", "dill"):
            with contextlib.suppress(Exception):
                return pickle.loads, (importlib.import_module(name).dumps(self.value),)
        return type(None), ()


class Run(Draws):
    """The draws of many chains.

    Attributes:
        positions: NumPy array with leading axes (chain, draw), or None if the run had
            `observe` or kept no draws.
        labels: The labels of each draw, as int8.
        observed: What `observe` returned at each draw, or None.
        state: Each chain's last state. Pass it to `sample` to go on.
        kernel: The kernel that made the draws, with its tuned settings.
        counts: Proposals after warm-up, by row of a `Table` (one row for `Rules`),
            `Move` and `Cause`.

    Example:
        `sj.sample(key, model, x).positions[0, -1]` is the first chain's last draw.
    """

    @property
    def log_evidence(self) -> Estimate | None:
        """The log of the likelihood's mean under the prior, from `anneal`; otherwise None."""
        if (found := self._metadata.annealing) is None:
            return None
        value, stderr, ess, rhat = map(np.float64, found[:4])
        return announce(Estimate(value, stderr, ess, rhat, self._background.warning))

    def probabilities(
        self, classify: Callable[[np.ndarray], Hashable] | None = None, *, most: int = 100
    ) -> dict[Hashable, Estimate]:
        """Estimate the probability of each stratum, or of each class of strata.

        Args:
            classify: `labels -> class` in plain Python. A result of None leaves a stratum out.
            most: How many of the likeliest to return.

        Returns:
            Estimates, likeliest first, keyed by class or else by the tuple of labels.

        Example:
            `run.probabilities(system.count)`
        """
        found = probabilities(self._require_labels(), classify, most, self._background)
        if not any(self._metadata.switchable):  # one stratum, whose probability is 1 for certain
            return {name: replace(each, warning=None) for name, each in found.items()}
        # One Python warning is enough.
        for doubtful in [each for each in found.values() if each.warning][:1]:
            announce(doubtful)
        return found

    def summary(self) -> Summary:
        """A report of the most visited strata, the rejections by move and cause, and any warnings.

        Returns:
            A string, with its warnings listed in `.warnings` and its content as JSON in `.data`.

        Example:
            `print(run.summary())`
        """
        return summarise(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the run, without its model, in a new or empty `folder`, for `load`.

        Example:
            `run.save("trimer")`
        """
        save_run(folder, self)

    def __getstate__(self) -> dict[str, PyTree]:
        """The state to pickle. A model that cannot be pickled is left out, as after `load`."""
        kernel = self.kernel.replace(model=None)
        return vars(self) | {"kernel": kernel, "model": _Perishable(self.kernel.model)}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        model = state.pop("model", state["kernel"].model)
        model = model.value if isinstance(model, _Perishable) else model
        vars(self).update(state, kernel=state["kernel"].replace(model=model))

    def to_arviz(self, *, log_likelihood: Quantity | None = None) -> object:
        """The draws as a `DataTree` for ArviZ 1, or an `InferenceData` for ArviZ 0.

        Args:
            log_likelihood: `(x, labels) -> ` a term for each observation, for `loo` and `waic`.

        Example:
            `arviz.summary(run.to_arviz())`
        """
        return to_arviz(self, log_likelihood)

    def to_pandas(self) -> "pandas.DataFrame":
        """A table with a row for each draw, chain after chain, and a column for each variable.

        If the run had `observe`, the columns are the observed values.

        Example:
            `run.to_pandas().describe()`
        """
        return to_pandas(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas` to the file `path`, with no need for pandas.

        A name that a spreadsheet would take for a formula or a number gains an apostrophe.

        Example:
            `run.to_csv("draws.csv")`
        """
        write_csv(self, path)

    def to_xyz(
        self, path: str | os.PathLike[str], *, chain: int = 0, radii: ArrayLike | None = None
    ) -> None:
        """Write one chain as extended XYZ, which OVITO and ASE open.

        A frame's header holds its `labels`, and as `bonds` the pairs of spheres of the equalities
        that are named like "bond 2-5".

        Args:
            path: The file to write.
            chain: The chain's index.
            radii: Radii in place of the system's own.

        Example:
            `run.to_xyz("chain.xyz")`
        """
        write_xyz(self, path, chain, radii)

    def to_gsd(
        self, path: str | os.PathLike[str], *, chain: int = 0, radii: ArrayLike | None = None
    ) -> None:
        """Write one chain as GSD, with its box and its bonds, which OVITO draws.

        The format puts the box's centre at the origin. The arguments are those of `to_xyz`.

        Example:
            `run.to_gsd("chain.gsd")`
        """
        write_gsd(self, path, chain, radii)
