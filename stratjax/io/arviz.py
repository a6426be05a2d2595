"""Hands a run to ArviZ."""

import re

import jax
import numpy as np
from equinox import Partial
from jaxtyping import PyTree

import stratjax
from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.kernels.storage import name_of
from stratjax.model.model import Quantity, log_weight
from stratjax.tuning.watch import apply

_MOST_LABELS = 2**32


def _named_leaves(tree: PyTree, default: str) -> dict[str, PyTree]:
    """A pytree's leaves by name: a dict's by their keys, and others' by `default`.

    A name that is taken, or that xarray keeps for an axis, gains underscores.
    """
    named: dict[str, PyTree] = {}
    # Shallow keys are named first, so that a joined path never takes a name that the user wrote.
    for path, leaf in sorted(jax.tree.leaves_with_path(tree), key=lambda pair: len(pair[0])):
        # xarray reads a slash as a path separator.
        name = jax.tree_util.keystr(path, simple=True, separator="_").replace("/", "_")
        name = name if name[:1].isalpha() else f"{default}_{name}".rstrip("_")
        while name in named or re.fullmatch(r"chain|draw|.*_dim_\d+", name):
            name += "_"
        named[name] = leaf
    return named


def _with_axes(named: dict[str, PyTree]) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    return {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(a.ndim - 2))), np.asarray(a))
        for name, a in named.items()
    }


def to_arviz(run: Draws, log_likelihood: Quantity | None = None) -> object:
    """A DataTree for ArviZ 1, or an InferenceData for ArviZ 0."""
    if log_likelihood is not None and not callable(log_likelihood):
        raise ValueError(
            f"log_likelihood is {log_likelihood!r}. Pass a function of (x, labels) with a term "
            "for each observation, such as system.pointwise_log_likelihood."
        )
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    labels = np.asarray(run._require_draws())
    lead = ("chain", "draw")
    coords: dict[str, PyTree] = dict(zip(lead, map(np.arange, labels.shape), strict=False))
    if run.times is not None:
        coords["time"] = ("draw", run.times)
    named = _named_leaves(run._kept, "position" if run.observed is None else "observed")
    if any(run._metadata.switchable):
        named.setdefault("num_equalities", run._num_equalities())
    # ArviZ cannot take quantiles of booleans.
    named = {k: v.astype(np.int8) if v.dtype == bool else v for k, v in named.items()}
    stats: dict[str, PyTree] = {}
    functions = {}
    # Labels that are stored as lists are expanded only if the result is small enough to hold.
    if run._metadata.kinds is None or len(run.names) * labels[..., 0].size <= _MOST_LABELS:
        stats["labels"] = ((*lead, "function"), np.asarray(run._require_labels()))
        functions["function"] = list(run.names)
    if run.positions is not None and (model := run.kernel.model) is not None:
        points = np.asarray(model.coordinates.each_from_user(run.positions, 2))
        stats["lp"] = (lead, apply(Partial(log_weight, model), points, labels))
    attributes = {
        "inference_library": "stratjax",
        "inference_library_version": stratjax.__version__,
        "kernel": name_of(run.kernel),
        "tuning_steps": run._warmup.steps,
        "thin": run.thin,
    }
    groups = {
        "posterior": xarray.Dataset(_with_axes(named), coords, attributes),
        "sample_stats": xarray.Dataset(stats, coords | functions, attributes),
    }
    if run.observed is None and (variables := (run._metadata.system or {}).get("variables")):
        groups["posterior"] = groups["posterior"].assign_coords(position_dim_0=variables)
    if log_likelihood is not None:
        terms = _named_leaves(run.evaluate(log_likelihood), "observed")
        groups["log_likelihood"] = xarray.Dataset(_with_axes(terms), coords, attributes)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
