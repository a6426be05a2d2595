"""What the command prints about a run or a sweep, as tables or as JSON."""

import json
import textwrap
from collections.abc import Sequence

import numpy as np

from stratjax.analysis.diagnostics.summary import describe_exchange, render_table
from stratjax.analysis.estimate import estimate_mean, with_error
from stratjax.model.label_lists import count_equalities
from stratjax.run import Run


def report_run(run: Run, as_json: bool) -> None:
    summary, counts = run.summary(), _by_size(run)
    if as_json:
        _print_json(summary.data | {"equalities": counts})
        return
    print(summary)
    if counts:
        rows = [[str(c["count"]), with_error(c["probability"], c["stderr"])] for c in counts]
        print(f"\n{render_table([[_counted(run).title(), 'probability'], *rows])}")


def report_sweep(
    runs: Sequence[Run], variations: Sequence[dict[str, object]], as_json: bool
) -> None:
    """Print a sweep's report. `variations` has the arguments that made each model, if known."""
    summaries = [run.summary() for run in runs]
    if as_json:
        each = zip(runs, summaries, variations, strict=True)
        _print_json([s.data | {"equalities": _by_size(r), "arguments": v} for r, s, v in each])
        return
    rows = [["Model", *variations[0], "warm-up", "draws", "thin", f"mean {_counted(runs[0])}"]]
    for k, (run, arguments) in enumerate(zip(runs, variations, strict=True)):
        lengths = (f"{n:,}" for n in (run._warmup.steps, run.num_draws, run.thin))
        mean = None if run._labels is None else estimate_mean(_sizes(run))
        shown = "" if mean is None else with_error(mean.value, mean.stderr)
        rows.append([str(k), *map(str, arguments.values()), *lengths, shown])
    exchange = summaries[0].data["exchange"]
    notes = [describe_exchange(exchange)] if exchange else []
    for text in dict.fromkeys(text for summary in summaries for text in summary.warnings):
        whose = [str(k) for k, summary in enumerate(summaries) if text in summary.warnings]
        place = "" if len(whose) == len(runs) else f" for model {', '.join(whose)}"
        notes.append(f"Warning{place}: {text}")
    print(render_table(rows), *(textwrap.fill(note, 88) for note in notes), sep="\n\n")


def _counted(run: Run) -> str:
    are_bonds = run.names and all(name.startswith("bond ") for name in run.names)
    return "bonds" if are_bonds else "equalities"


def _sizes(run: Run) -> np.ndarray:
    """Each draw's number of equalities, read one chain at a time since draws may fill a disk."""
    kinds = run._metadata.kinds
    return np.array([count_equalities(kinds, chain) for chain in run._require_draws()], np.int32)


def _by_size(run: Run) -> list[dict[str, float]]:
    """The probability of each number of equalities."""
    if run._labels is None:
        return []
    sizes = _sizes(run)
    found = {size: estimate_mean(sizes == size) for size in np.unique(sizes).tolist()}
    return [
        {"count": count, "probability": float(e.value), "stderr": float(e.stderr)}
        for count, e in found.items()
    ]


def _print_json(data: object) -> None:
    # JSON has no NaN, which is the error of a single draw.
    print(json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None), indent=1))
