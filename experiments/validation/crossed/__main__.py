"""python -m experiments.validation.crossed [--seed N] [--trades N] [--output FOLDER]"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

from experiments.harness import ROOT, table
from experiments.validation.crossed import __doc__ as purpose
from experiments.validation.crossed.study import (
    HEADER,
    examine,
    rows_by_feature,
    samples,
    set_up_a_worker,
    summary,
)

parser = argparse.ArgumentParser(description=purpose)
parser.add_argument("--seed", type=int, default=2028)
parser.add_argument("--trades", type=int, default=5000, help="the fewest to draw")
parser.add_argument("--output", type=Path, default=ROOT / "experiments/output/crossed")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

# The slowest go first, so that no core is left alone with one at the end.
drawn = sorted(samples(arguments.seed, arguments.trades), key=lambda each: each.kind.weight)
every = []
with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=set_up_a_worker) as pool:
    for done in as_completed(pool.submit(examine, each, arguments.output) for each in drawn):
        every += (outcomes := done.result())
        print(*summary(str(outcomes[0].kind), outcomes), sep=" | ", file=sys.stderr, flush=True)
        found = json.dumps([each._asdict() for each in every])
        (arguments.output / "outcomes.json").write_text(found)
print(table(HEADER, [*rows_by_feature(every), summary("All", every)]))
sys.exit(any(each.missed for each in every))
