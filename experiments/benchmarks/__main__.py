"""python -m experiments.benchmarks [--quick] [NAME ...]"""

import argparse
import importlib
import pkgutil

import jax
import QuantLib as ql

from experiments import benchmarks, harness

NAMES = [found.name for found in pkgutil.iter_modules(benchmarks.__path__) if found.name[0] != "_"]

parser = argparse.ArgumentParser(description="Time jaxtree beside its peers.")
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all if none")
parser.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark is called {min(unknown)}")

harness.start()
devices = jax.devices()
print(f"JAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}")
print(f"QuantLib {ql.__version__}\n")
for name in arguments.names or NAMES:
    module = importlib.import_module(f"{benchmarks.__name__}.{name}")
    print(f"## {module.__doc__}\n")
    for text in module.run(arguments.quick):
        print(text, flush=True)
