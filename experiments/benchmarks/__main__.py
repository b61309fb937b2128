"""python -m experiments.benchmarks [--quick] [NAME ...]"""

import jax
import QuantLib as ql

from experiments import benchmarks, harness

arguments = harness.parser(benchmarks, "Time jaxtree beside its peers.").parse_args()
harness.start()
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {harness.CORES} cores")
print(f"QuantLib {ql.__version__}\n")
for _, module in harness.chosen(benchmarks, arguments.names):
    print(f"## {module.__doc__}\n")
    for text in module.run(arguments.quick):
        print(text, flush=True)
