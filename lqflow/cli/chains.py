"""`lqflow heatbath` and `lqflow hmc`, which make an ensemble with Markov chains."""

import time
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lqflow.cli import machine, observables, shell
from lqflow.cli.drawing import Drawing
from lqflow.errors import InputError
from lqflow.lattice.extents import format_lattice, parse_lattice

if TYPE_CHECKING:
    from lqflow.models.priors import Prior

Extents = Annotated[str, typer.Option(help="Extents, such as 8x8x8x8.")]
Count = Annotated[int, shell.count_option("The number of configurations.")]
Action = Annotated[
    Literal["wilson", "symanzik", "iwasaki"] | None, typer.Option(help="[default: wilson]")
]
C1 = Annotated[
    float | None,
    typer.Option("--c1", help="Any weight of the rectangles, in place of --action. DBW2: -1.4088."),
]
GroupName = Annotated[str | None, typer.Option(help="u1, su2, su3, or suN. [default: su3]")]
OpenTime = Annotated[bool, typer.Option("--open-time", help="Open boundaries in time.")]
DefectSize = Annotated[
    int | None,
    typer.Option("--defect", min=1, metavar="SIZE", help="Open the boundary on a cube of links."),
]
Updates = Annotated[int, typer.Option(help="Updates between configurations.")]
Thermalisation = Annotated[int, typer.Option(help="Updates before the first configuration.")]
Chains = Annotated[
    int | None,
    typer.Option(min=1, help="Independent chains. [default: 4 or more, and one for each device]"),
]


@machine.on_devices
def heatbath(
    lattice: Extents,
    beta: Annotated[float, typer.Option(help="The coupling.")],
    group: GroupName = None,
    action: Action = None,
    open_time: OpenTime = False,
    n: Count = 100,
    updates: Updates = 2,
    overrelaxation: Annotated[
        int, typer.Option(help="Overrelaxation sweeps after each heatbath sweep.")
    ] = 1,
    thermalisation: Thermalisation = 100,
    chains: Chains = None,
    measure: observables.Names = None,
    save: shell.Save = None,
    format: shell.Format = None,
    precision: shell.Precision = "double",
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    c1: C1 = None,
    defect: DefectSize = None,
) -> None:
    """Run a conventional heatbath, and report the plaquette with its error."""
    from lqflow.groups.group import Group
    from lqflow.lattice.actions import named_action
    from lqflow.lattice.defects import Defect
    from lqflow.models.chain_priors import heatbath_for

    theory = named_action(action, beta, c1, open_time, Defect(defect) if defect else None)
    prior = heatbath_for(Group(group or "su3"), theory, updates, overrelaxation, thermalisation)
    drawing = Drawing(lattice, n, chains, measure, save, format, precision, seed)
    _run("heatbath", prior, drawing, as_json)


@machine.on_devices
def hmc(
    lattice: Extents,
    beta: Annotated[float | None, typer.Option(help="The coupling.")] = None,
    flow: Annotated[
        str | None,
        typer.Option(
            metavar="RUN|NAME", help="A model to change variables with. It sets the theory."
        ),
    ] = None,
    group: GroupName = None,
    action: Action = None,
    open_time: OpenTime = False,
    n: Count = 100,
    steps: Annotated[int, typer.Option(help="Steps of the integrator in a trajectory.")] = 10,
    length: Annotated[float, typer.Option(help="The length of a trajectory.")] = 1.0,
    updates: Updates = 1,
    thermalisation: Thermalisation = 100,
    chains: Chains = None,
    measure: observables.Names = None,
    save: shell.Save = None,
    format: shell.Format = None,
    precision: shell.Precision = "double",
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    c1: C1 = None,
    modules: shell.Modules = None,
    defect: DefectSize = None,
) -> None:
    """Run Hybrid Monte Carlo, for an action or through a flow."""
    from lqflow.groups.group import Group
    from lqflow.jobs.loading import load_on_all_hosts
    from lqflow.lattice.actions import named_action
    from lqflow.lattice.defects import Defect
    from lqflow.mcmc.hmc import HMC
    from lqflow.models.chain_priors import MarkovChains
    from lqflow.models.flow_hmc import FlowHMC

    if flow is None and beta is not None:
        theory = named_action(action, beta, c1, open_time, Defect(defect) if defect else None)
        plain = HMC(theory, steps, length)
        prior = MarkovChains(Group(group or "su3"), plain, updates, thermalisation)
    elif flow is not None and (beta, group, action, c1, defect) == (None,) * 5 and not open_time:
        model = load_on_all_hosts(flow, modules or ())
        prior = MarkovChains(
            model.prior.group, FlowHMC(model, steps, length), updates, thermalisation
        )
    else:
        raise InputError("give the theory by --beta and its options, or by --flow, and not by both")
    drawing = Drawing(lattice, n, chains, measure, save, format, precision, seed)
    _run("hmc", prior, drawing, as_json)


def _run(activity: str, prior: "Prior", drawing: Drawing, as_json: bool) -> None:
    from lqflow.analysis.tables import aligned, diagnostics
    from lqflow.jobs.sample import ensemble_run
    from lqflow.lattice.actions import action_text
    from lqflow.sampling.prior_means import sample_prior

    n, extents, start = drawing.n, parse_lattice(drawing.lattice or ""), time.perf_counter()
    found, seed = drawing.run(activity, prior, sample_prior, ensemble_run)
    data = {
        "n": n,
        "lattice": list(extents),
        "seed": seed,
        **shell.with_errors(**found),
        "tau_int": found["plaquette"].tau_int,
        "r_hat": shell.with_errors(p=found["plaquette"])["p_r_hat"],
        "seconds": time.perf_counter() - start,
    }
    action = action_text(prior.as_action())
    title = f"{prior.group}, {action}, {n} fields on {format_lattice(extents)}, seed {seed}"
    rows = [(name, value, diagnostics(value)) for name, value in found.items()]
    shell.report_estimates(as_json, data, f"{title}\n{aligned(rows)}")
