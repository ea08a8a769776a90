"""Run benchmarks in float64, on whatever device JAX finds, and write their tables and charts."""

import argparse
import importlib
import pkgutil
import warnings
from pathlib import Path

import jax

import jaxenkf as jk
from jaxenkf.base.results import as_text

from .measuring import machine

_HELPERS = {"__main__", "measuring", "numpy_study"}
NAMES = sorted({module.name for module in pkgutil.iter_modules([Path(__file__).parent])} - _HELPERS)

# `device` is what to run on a GPU or a TPU: one large run, one row at a time, and many small runs.
GROUPS = {"all": NAMES, "device": ["letkf", "localization", "waiting", "study"]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*NAMES, *GROUPS])
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="DIR")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    for name in dict.fromkeys(x for given in options.names for x in GROUPS.get(given, [given])):
        module = importlib.import_module(f"benchmarks.{name}")
        text = as_text([f"{name}. {module.__doc__} {machine()}", *module.run(options.out)])
        print(text, end="\n\n\n", flush=True)
        (options.out / f"{name}.txt").write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
