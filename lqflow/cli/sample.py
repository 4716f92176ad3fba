"""`lqflow sample`."""

from typing import Annotated

import typer

from lqflow.cli import machine, observables, shell
from lqflow.cli.drawing import Drawing


@machine.on_devices
def sample(
    context: typer.Context,
    source: shell.Source,
    lattice: Annotated[
        str | None,
        typer.Option(metavar="EXTENTS", help="Extents, such as 8x8x8x8. [default: as in training]"),
    ] = None,
    n: Annotated[int, shell.count_option("-n", help="The number of samples.")] = 1024,
    batch: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Samples in memory at once.")
    ] = None,
    measure: observables.Names = None,
    save: shell.Save = None,
    format: shell.Format = None,
    precision: shell.Precision = "double",
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    modules: shell.Modules = None,
    no_layers: Annotated[
        bool, typer.Option("--no-layers", help="Run a stochastic flow without its layers.")
    ] = False,
    flow_time: observables.FlowTime = None,
    flow_step: observables.FlowStep = 0.05,
) -> None:
    """Sample exactly, and report the ESS, ln Z and the plaquette with errors."""
    from lqflow.analysis.tables import real_parts
    from lqflow.jobs.loading import load_on_all_hosts
    from lqflow.jobs.sample import sample_run
    from lqflow.models.model import without_layers
    from lqflow.sampling.samples import sample as draw

    drawing = Drawing(
        context, lattice, n, batch, measure, save, format, precision, seed, flow_time, flow_step
    )
    model = load_on_all_hosts(source, modules or ())
    model = without_layers(model) if no_layers else model
    samples, seed = drawing.run("sampling", model, draw, sample_run)
    data = {
        "n": n,
        "lattice": list(samples.lattice),
        "seed": seed,
        **shell.with_errors(
            ess=samples.ess,
            log_z=samples.log_z,
            log_weight_variance=samples.log_weight_variance,
            **real_parts(samples.reweighted),
            **{
                f"metropolis_{name}": chain
                for name, chain in real_parts(samples.metropolis).items()
            },
        ),
        "log_z_is_ratio": samples.log_z_is_ratio,
        "acceptance": samples.acceptance,
        "acceptance_error": samples.acceptance_error if n > 2 else None,
        "tau_int": samples.metropolis["plaquette"].tau_int,
        "lipschitz": samples.lipschitz,
        "seconds_per_sample": samples.seconds_per_sample,
        "compile_seconds": samples.compile_seconds,
    }
    shell.report_estimates(as_json, data, f"{source}, {model.prior.group}, seed {seed}\n{samples}")
