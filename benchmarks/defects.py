"""The cost of a level at a defect, with layers and without."""

import argparse
from collections.abc import Iterator

import jax

import lqflow
from benchmarks.results import Table
from benchmarks.timing import Job, estimate, in_turn, ratio
from lqflow.lattice.extents import parse_lattice
from lqflow.models.model import protocol_of, without_layers

KEY = jax.random.key(0)


def level_cost(options: argparse.Namespace) -> Iterator[Table]:
    """The shipped flow, apart from the draw of its prior."""
    model, rows = lqflow.load("su3-4d-defect"), []
    lattices = ["6^4"] if options.quick else ["8^4", "12^4", "16^4"]

    def job(model: lqflow.Model, lattice: str) -> Job:
        u = model.prior.group.haar(KEY, (1, *parse_lattice(lattice), 4), "complex64")
        return Job(lambda u: protocol_of(model).run(KEY[None], model.params, u)[:2], u)

    jobs = [job(each, lattice) for lattice in lattices for each in (model, without_layers(model))]
    times = 1e3 * in_turn(jobs).reshape(len(lattices), 2, -1) / model.flow.levels
    for lattice, (layers, plain) in zip(lattices, times, strict=True):
        figures = {"with layers, ms": estimate(layers), "without, ms": estimate(plain)}
        rows.append({"lattice": lattice, **figures, "to the first": ratio(layers, times[0, 0])})
    yield Table("A level of su3-4d-defect, in single precision", rows)
