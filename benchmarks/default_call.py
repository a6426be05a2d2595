"""Times `sample(key, model, start, target_ess=400)` on hard models, each in a new process.

python benchmarks/default_call.py [NAME ...]
"""

import subprocess
import sys
import time
import warnings

import hard_models
import jax
import numpy as np

import stratjax as sj

NAMES = "scales simplex crime ring rods wall raw_regression fluxes orthant"
HEADER = "| model | CPU s | warm-up | thin | largest z | fewest effective samples | warnings |"


def measure(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    model, start, quantity, exact = getattr(hard_models, name)()
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        run = sj.sample(jax.random.key(0), model, start, target_ess=400)
        found = run.estimate(quantity)
    seconds, summary = time.process_time() - began, run.summary()
    z = np.max(np.abs(found.value - exact) / found.stderr)
    print(
        f"| `{name}` | {seconds:.0f} | {summary.data['num_warmup']:,} | {run.thin} | {z:.1f} "
        f"| {np.min(found.ess):,.0f} | {len(caught) + len(summary.warnings)} |"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        measure(sys.argv[2])
    else:
        print(f"{HEADER}\n{'|---' * 7}|", flush=True)
        for name in sys.argv[1:] or NAMES.split():
            subprocess.run([sys.executable, __file__, "--here", name], check=True)
