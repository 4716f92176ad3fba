"""Run benchmarks on the devices that are present, and write JSON, tables and plots."""

import argparse
import functools
from pathlib import Path

import jax

from benchmarks import (
    calibration,
    commits,
    compilers,
    correlators,
    defects,
    devices,
    files,
    kernels,
    layers,
    own_layer,
    quarks,
    race,
    samplers,
    scaling,
    schwinger,
    speed,
    studies,
)
from benchmarks.results import Results

SUITE = {
    "kernels": kernels.run,
    "layers": layers.run,
    "own-layer": own_layer.run,
    "defect": defects.level_cost,
    "growth": scaling.growth,
    "devices": devices.run,
    "exchange": scaling.exchange,
    "large": scaling.large,
    "precision": scaling.precision,
    "speed": speed.run,
    "start": speed.start,
    "cores": speed.cores,
    "files": files.run,
    "samplers": samplers.run,
    "quarks": quarks.run,
    "commits": commits.run,
    "calibration": calibration.run,
    "compilers": compilers.main_jobs,
}
STUDIES = {
    "quality": studies.quality,
    "volumes": studies.volumes,
    "annealing": studies.annealing,
    "findings": studies.findings,
    "paper": studies.paper_cost,
    "correlators": correlators.run,
    "race-tuning": race.tuning,
    "race": race.run,
    "race-su6": functools.partial(race.run, theory=race.SLOW),
    "schwinger": schwinger.run,
    "compilers-kinds": compilers.kinds,
    "compilers-paper": compilers.paper,
    "compilers-split": compilers.split,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"by default {', '.join(SUITE)}; these take long, and must be named: "
        + ", ".join(STUDIES),
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all runs")
    parser.add_argument("--out", type=Path, default="runs/benchmarks", help="results and runs")
    parser.add_argument(
        "--yardstick",
        help="speed: another 16-layer code to time in turn. It takes --steps and --n, and prints "
        "train_seconds_per_sample for 4^4 and seconds_per_sample for 8^4 as JSON. quarks: a "
        "command that takes clover, hopping or hmc, an extent and a precision, and prints "
        "ns_per_site, or the seconds for an accepted trajectory, as JSON",
    )
    parser.add_argument("--commit", help="commits: the commit to time beside this checkout")
    parser.add_argument(
        "--work",
        action="append",
        help="commits, compilers, quarks, race: run only this job",
    )
    parser.add_argument(
        "--compiler", action="append", choices=["tpu", "gpu"], help="compilers: use only this one"
    )
    parser.add_argument("--preset", default="su3-4d", help="quality: what to train")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--lattice", help="quality: where to sample; by default as in training")
    parser.add_argument("-n", type=int, default=1024, help="studies: the number of samples")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SUITE, *STUDIES}:
        parser.error(f"there is no section {unknown.pop()!r}")

    options.precision = "single" if jax.default_backend() == "tpu" else "double"
    jax.config.update("jax_enable_x64", options.precision == "double")
    for name in options.sections or SUITE:
        results = Results(options.out, name, options.quick)
        for table in (SUITE | STUDIES)[name](options):
            results.add(table)


if __name__ == "__main__":
    main()
