"""Reproduce the papers' experiments: print each one's table and save its figures."""

import argparse
import pkgutil
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path


def main() -> None:
    modules = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)]) if each.name != "__main__"]
    found = {name: getattr(import_module(f"{__package__}.{name}"), "reproduce", None) for name in modules}
    experiments = {name: reproduce for name, reproduce in found.items() if reproduce}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(experiments)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("runs/papers"), help="for the figures (%(default)s)")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in experiments]:
        parser.error(f"there is no experiment {unknown[0]}; choose from {', '.join(experiments)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or experiments:
        print(f"== {name}", flush=True)
        started = time.perf_counter()
        # A process for each, so that the peak memory that one reports is its own.
        with ProcessPoolExecutor(1) as process:
            process.submit(experiments[name], options.out).result()
        print(f"{name} took {time.perf_counter() - started:.1f} s.\n", flush=True)


if __name__ == "__main__":
    main()
