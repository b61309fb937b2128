"""Speed and memory beside peers. Each module has `run(quick)`, which yields Markdown."""
