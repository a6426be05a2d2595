"""Hands a run to ArviZ."""

from typing import Any

import jax
import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.model.labels import EQUALITY


def _named_leaves(tree: Any, default: str) -> dict[str, Any]:
    """A pytree's leaves by name: a dict's by their keys, and others' by `default`."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        named[name if name[:1].isalpha() else f"{default}_{name}".rstrip("_")] = leaf
    return named


def to_arviz(run: Draws) -> Any:
    """A DataTree for ArviZ 1, or an InferenceData for ArviZ 0."""
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    labels = np.asarray(run._require_labels())
    lead = ("chain", "draw")
    coords = {name: np.arange(size) for name, size in zip(lead, labels.shape, strict=False)}
    named = _named_leaves(run._kept, "position" if run.observed is None else "observed")
    if any(run._outline.switchable):
        named.setdefault("num_equalities", (labels == EQUALITY).sum(axis=-1))
    # ArviZ cannot take quantiles of booleans.
    named = {k: v.astype(np.int8) if v.dtype == bool else v for k, v in named.items()}
    posterior = {
        name: ((*lead, *(f"{name}_dim_{i}" for i in range(leaf.ndim - 2))), np.asarray(leaf))
        for name, leaf in named.items()
    }
    groups = {
        "posterior": xarray.Dataset(posterior, coords),
        "sample_stats": xarray.Dataset(
            {"labels": ((*lead, "function"), labels)}, {**coords, "function": run.names}
        ),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
