"""Run `scripts/bench/titles.py` from the root of the checkout, as `python -m scripts.bench.titles`.

`bench` measures the figures in the docs, and `fit` fits the constants. Each script has `--help`.
One that reports times needs an otherwise idle machine.
"""
