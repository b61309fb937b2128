"""python -m experiments [--quick] [--output FOLDER] [NAME ...]"""

from pathlib import Path

from experiments import harness, studies

parser = harness.parser(studies, "Regenerate every table and figure.")
parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

harness.start()
for name, module in harness.chosen(studies, arguments.names):
    parts = [f"# {module.__doc__}\n", *module.run(arguments.output, arguments.quick)]
    (arguments.output / f"{name}.md").write_text("\n".join(parts), encoding="utf-8")
    print(arguments.output / f"{name}.md", flush=True)
