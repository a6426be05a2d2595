"""A run at a glance: where the chains went, what was rejected, and what looks wrong."""

import textwrap

import numpy as np
from jaxtyping import PyTree

from stratjax.analysis.convergence import Background
from stratjax.analysis.diagnostics.health import counts_by_move, warnings_for
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import with_error
from stratjax.analysis.strata import probabilities
from stratjax.kernels.info import Cause
from stratjax.kernels.storage import name_of
from stratjax.model.arguments import Json
from stratjax.model.labels import EQUALITY
from stratjax.running.exchange import Rung

_STRATA_SHOWN = 10
_MOST_DRAWS_READ = 1_000_000  # a limit, since nearly every draw may be in a new stratum
_LONGEST_NAME = 60
_MOST_NAMED = 1000


class Summary(str):
    """A table to read. `.warnings` lists its warnings and `.data` is it as JSON."""

    data: dict[str, Json]

    @property
    def warnings(self) -> list[str]:
        return self.data["warnings"]

    def __repr__(self) -> str:
        return str(self)


def stratum_name(run: Draws, labels: PyTree) -> str:
    """A stratum's name: its equalities, except those that always hold, and any row in a Table."""
    metadata = run._metadata
    switches = metadata.switchable_functions()
    is_held = (np.array(labels) == EQUALITY) & switches

    def listed(is_listed: np.ndarray) -> str:
        return ", ".join(metadata.names[number] for number in np.flatnonzero(is_listed).tolist())

    name = listed(is_held) or "(none)"
    if len(name) > _LONGEST_NAME and 2 * is_held.sum() > switches.sum():
        others = listed(switches & ~is_held)
        name = f"all but {others}" if others else "all"
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME].rsplit(',', 1)[0]}, ... ({is_held.sum()} in all)"
    rows = metadata.rows or []
    return f"row {rows.index(list(labels))}: {name}" if list(labels) in rows else name


def summarise(run: Draws) -> Summary:
    stride = -(-len(run.state.labels) * run.num_draws // _MOST_DRAWS_READ)
    # Hardly two draws of so large a system share a stratum.
    is_vast = run._metadata.sweeps and len(run.names) > _MOST_NAMED
    visited = (
        {}
        if is_vast or run.labels is None
        else probabilities(run.labels[:, ::stride], None, _STRATA_SHOWN, Background())
    )
    rows = run._metadata.rows or []
    data = {
        "kernel": name_of(run.kernel),
        "num_chains": len(run.state.labels),
        "num_draws": run.num_draws,
        "thin": run.thin,
        "num_warmup": run._warmup.steps,
        "strata": [
            {
                "equalities": stratum_name(run, labels),
                "labels": list(labels),
                "probability": float(estimate.value),
                "stderr": float(estimate.stderr),
            }
            for labels, estimate in visited.items()
        ],
        "moves": _outcomes(counts_by_move(run)),
        "moves_by_stratum": {
            stratum_name(run, row): _outcomes(counts_by_move(run, number))
            for number, row in enumerate(rows)
        },
        "band_hidden_by": run._metadata.hidden_by,
        "notes": list(run._metadata.notes),
        "exchange": run._rung and _exchange(run._rung),
        "warnings": warnings_for(run),
    }
    summary = Summary(_render(data))
    summary.data = data
    return summary


def _outcomes(by_move: dict[str, np.ndarray]) -> dict[str, dict[str, int]]:
    return {
        name: {cause.name.lower(): int(counts[cause]) for cause in Cause}
        for name, counts in by_move.items()
    }


def _exchange(rung: Rung) -> dict[str, Json]:
    return {
        "rung": rung.number,
        "swap_rates": rung.swaps.rates.tolist(),
        "swaps_proposed": rung.swaps.proposed.tolist(),
        "round_trips": int(rung.swaps.trips.sum()),
        "round_trips_in_warmup": rung.swaps.warmup_trips,
    }


def describe_exchange(exchange: dict[str, Json]) -> str:
    rates = ", ".join("untried" if np.isnan(r) else _share(r) for r in exchange["swap_rates"])
    return (
        f"Swap rates between neighbours: {rates}. Round trips: {exchange['round_trips']:,}, "
        f"after {exchange['round_trips_in_warmup']:,} in warm-up."
    )


def _render(data: dict[str, Json]) -> str:
    parts = [
        "{kernel}: {num_chains:,} chains, {num_draws:,} draws each, thin {thin:,}, "
        "warm-up {num_warmup:,}".format(**data)
    ]
    if data["strata"]:
        rows = [
            [s["equalities"], with_error(s["probability"], s["stderr"])] for s in data["strata"]
        ]
        parts.append(render_table([["Most visited strata, by equalities", "probability"], *rows]))
    parts.append(_rejections("Rejections", data["moves"]))
    for name, moves in data["moves_by_stratum"].items():
        if moves:
            parts.append(f"From {name}\n{_rejections('', moves)}")
    if exchange := data["exchange"]:
        place = f"This is rung {exchange['rung']} of a ladder."
        parts.append(textwrap.fill(f"{place} {describe_exchange(exchange)}", 88))
    if data["band_hidden_by"]:
        parts.append(
            f"The model ran as a dense one, because `{data['band_hidden_by']}` hides which "
            "variables its functions use."
        )
    parts.extend(textwrap.fill(text, 88) for text in data["notes"])
    parts.extend(textwrap.fill(f"Warning: {text}", 88) for text in data["warnings"])
    return "\n\n".join(parts)


def _rejections(title: str, moves: dict[str, dict[str, int]]) -> str:
    causes = [cause.name.lower() for cause in Cause if cause != Cause.ACCEPTED]
    causes = [cause for cause in causes if any(counts[cause] for counts in moves.values())]
    rows = [[title, "proposed", "rejected", *causes]]
    for move, counts in moves.items():
        total = sum(counts.values())
        rejected = [total - counts["accepted"], *(counts[cause] for cause in causes)]
        rows.append([move, f"{total:,}", *(_share(count / total) for count in rejected)])
    return render_table(rows)


def _share(share: float) -> str:
    return f"{share:.0e}" if 0 < share < 5e-4 else f"{share:.3f}"


def render_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
