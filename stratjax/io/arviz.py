"""Hands a run to ArviZ."""

import re
from typing import Any

import jax
import numpy as np

import stratjax
from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.model.labels import EQUALITY
from stratjax.model.model import log_weight
from stratjax.model.packing import flatten


def _named_leaves(tree: Any, default: str) -> dict[str, Any]:
    """A pytree's leaves by name: a dict's by their keys, and others' by `default`.

    A name that is taken, or that xarray keeps for an axis, gains underscores.
    """
    named: dict[str, Any] = {}
    # A key that the user wrote has first call on its name.
    for path, leaf in sorted(jax.tree.leaves_with_path(tree), key=lambda pair: len(pair[0])):
        # To xarray a slash is a path.
        name = jax.tree_util.keystr(path, simple=True, separator="_").replace("/", "_")
        name = name if name[:1].isalpha() else f"{default}_{name}".rstrip("_")
        while name in named or re.fullmatch(r"chain|draw|.*_dim_\d+", name):
            name += "_"
        named[name] = leaf
    return named


def to_arviz(run: Draws) -> Any:
    """A DataTree for ArviZ 1, or an InferenceData for ArviZ 0."""
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    labels = np.asarray(run._require_labels())
    lead = ("chain", "draw")
    coords: dict[str, Any] = dict(zip(lead, map(np.arange, labels.shape), strict=False))
    if run.times is not None:
        coords["time"] = ("draw", run.times)
    named = _named_leaves(run._kept, "position" if run.observed is None else "observed")
    if any(run._outline.switchable):
        named.setdefault("num_equalities", (labels == EQUALITY).sum(axis=-1))
    # ArviZ cannot take quantiles of booleans.
    named = {k: v.astype(np.int8) if v.dtype == bool else v for k, v in named.items()}
    posterior = {
        name: ((*lead, *(f"{name}_dim_{i}" for i in range(leaf.ndim - 2))), np.asarray(leaf))
        for name, leaf in named.items()
    }
    stats: dict[str, Any] = {"labels": ((*lead, "function"), labels)}
    if run.positions is not None and run.kernel.model is not None:
        stats["lp"] = (
            lead,
            run.evaluate(lambda x, labels: log_weight(run.kernel.model, flatten(x), labels)),
        )
    attributes = {
        "inference_library": "stratjax",
        "inference_library_version": stratjax.__version__,
        "kernel": type(run.kernel).__name__,
        "tuning_steps": run._warmup.steps,
        "thin": run.thin,
    }
    groups = {
        "posterior": xarray.Dataset(posterior, coords, attributes),
        "sample_stats": xarray.Dataset(stats, {**coords, "function": run.names}, attributes),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
