"""Size, memory and clusters. Run `python -m bench.scale --help`."""
