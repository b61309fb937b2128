"""python -m experiments.validation [--seed N] [--most N] [--output FOLDER] [FAMILY ...]"""

import argparse
import json
import sys
from pathlib import Path

import jaxtree as jt
from experiments.harness import ROOT, table
from experiments.validation import __doc__ as purpose
from experiments.validation.families import FAMILIES
from experiments.validation.reference import references
from experiments.validation.study import HEADER, examine, summary

parser = argparse.ArgumentParser(description=purpose)
parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; all if none")
parser.add_argument("--seed", type=int, default=3)
parser.add_argument("--most", type=int, help="the most trades to take of each family")
parser.add_argument("--output", type=Path, default=ROOT / "experiments/output/validation")
arguments = parser.parse_args()
if unknown := set(arguments.families) - set(FAMILIES):
    sys.exit(f"no family is called {min(unknown)}: choose among {', '.join(FAMILIES)}")
arguments.output.mkdir(parents=True, exist_ok=True)
jt.configure(progress=False)

rows, every = [], []
for name in arguments.families or FAMILIES:
    trades = FAMILIES[name].trades(arguments.seed)[: arguments.most]
    outcomes = list(map(examine, trades, references(trades, arguments.output)))
    found = [each._asdict() | trade for each, trade in zip(outcomes, trades, strict=True)]
    (arguments.output / f"{name}.json").write_text(json.dumps(found))
    rows.append(summary(FAMILIES[name].title, outcomes))
    every += outcomes
    print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
print(table(HEADER, [*rows, summary("All", every)]))
sys.exit(any(each.missed for each in every))
