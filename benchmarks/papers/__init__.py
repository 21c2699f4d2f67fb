"""The experiments of the papers that the estimators come from. Run them with `python -m benchmarks.papers`."""
