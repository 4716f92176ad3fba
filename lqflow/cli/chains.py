"""`lqflow heatbath`, `hmc` and `temper`, which make an ensemble with Markov chains."""

import time
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from lqflow.cli import machine, observables, shell, starts
from lqflow.cli.drawing import Drawing
from lqflow.errors import InputError
from lqflow.lattice.extents import format_lattice, parse_lattice

if TYPE_CHECKING:
    from lqflow.analysis.estimates import Estimate
    from lqflow.io.gauge.links import HostField
    from lqflow.models.priors import Prior

Extents = Annotated[str | None, typer.Option(metavar="EXTENTS", help="Extents, such as 8x8x8x8.")]
Count = Annotated[int, shell.count_option("-n", help="The number of configurations.")]
Action = Annotated[
    Literal["wilson", "symanzik", "iwasaki"] | None, typer.Option(help="[default: wilson]")
]
C1 = Annotated[
    float | None,
    typer.Option(
        "--c1",
        metavar="WEIGHT",
        help="Any weight of the rectangles, in place of --action. DBW2: -1.4088.",
    ),
]
GroupName = Annotated[
    str | None, typer.Option(metavar="GROUP", help="u1, su2, su3, or suN. [default: su3]")
]
OpenTime = Annotated[bool, typer.Option("--open-time", help="Open boundaries in time.")]
DefectSize = Annotated[
    int | None,
    typer.Option("--defect", min=1, metavar="SIZE", help="Open the boundary on a cube of links."),
]
Updates = Annotated[int, shell.count_option("--updates", help="Updates between configurations.")]
Overrelaxation = Annotated[
    int, typer.Option(metavar="N", help="Overrelaxation sweeps after each heatbath sweep.")
]
Thermalisation = Annotated[
    int,
    shell.count_option(
        "--thermalisation", "--thermalization", help="Updates before the first configuration."
    ),
]
Chains = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="Independent chains. [default: 4 or more, and one for each device]"
    ),
]


@machine.on_devices
def heatbath(
    context: typer.Context,
    beta: Annotated[float, typer.Option(metavar="BETA", help="The coupling.")],
    lattice: Extents = None,
    group: GroupName = None,
    action: Action = None,
    open_time: OpenTime = False,
    n: Count = 100,
    updates: Updates = 2,
    overrelaxation: Overrelaxation = 1,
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
    flow_time: observables.FlowTime = None,
    flow_step: observables.FlowStep = 0.05,
    start: starts.File = None,
) -> None:
    """Run a conventional heatbath, and report the plaquette with its error."""
    from lqflow.groups.group import Group
    from lqflow.lattice.actions import named_action
    from lqflow.lattice.defects import Defect
    from lqflow.models.chain_priors import heatbath_for

    theory = named_action(action, beta, c1, open_time, Defect(defect) if defect else None)
    lattice, group, u = starts.read(context, start, lattice, group)
    prior = heatbath_for(Group(group or "su3"), theory, updates, overrelaxation, thermalisation)
    drawing = Drawing(
        context, lattice, n, chains, measure, save, format, precision, seed, flow_time, flow_step
    )
    _run(prior, u, drawing, as_json)


@machine.on_devices
def hmc(
    context: typer.Context,
    lattice: Extents = None,
    beta: Annotated[float | None, typer.Option(metavar="BETA", help="The coupling.")] = None,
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
    steps: Annotated[
        int, typer.Option(metavar="N", help="Steps of the integrator in a trajectory.")
    ] = 10,
    length: Annotated[
        float, typer.Option(metavar="TIME", help="The length of a trajectory.")
    ] = 1.0,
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
    flow_time: observables.FlowTime = None,
    flow_step: observables.FlowStep = 0.05,
    start: starts.File = None,
) -> None:
    """Run Hybrid Monte Carlo, for an action or through a flow."""
    from lqflow.groups.group import Group
    from lqflow.jobs.loading import load_on_all_hosts
    from lqflow.lattice.actions import named_action
    from lqflow.lattice.defects import Defect
    from lqflow.mcmc.hmc import HMC
    from lqflow.models.chain_priors import MarkovChains
    from lqflow.models.flow_hmc import FlowHMC

    lattice, found_group, u = starts.read(context, start, lattice, group)
    if flow is None and beta is not None:
        theory = named_action(action, beta, c1, open_time, Defect(defect) if defect else None)
        plain = HMC(theory, steps, length)
        prior = MarkovChains(Group(found_group or "su3"), plain, updates, thermalisation)
    elif flow is not None and (beta, group, action, c1, defect) == (None,) * 5 and not open_time:
        model = load_on_all_hosts(flow, modules or ())
        prior = MarkovChains(
            model.prior.group, FlowHMC(model, steps, length), updates, thermalisation
        )
    else:
        raise InputError("give the theory by --beta and its options, or by --flow, and not by both")
    drawing = Drawing(
        context, lattice, n, chains, measure, save, format, precision, seed, flow_time, flow_step
    )
    _run(prior, u, drawing, as_json)


@machine.on_devices
def temper(
    context: typer.Context,
    beta: Annotated[float, typer.Option(metavar="BETA", help="The coupling.")],
    defect: Annotated[
        int, typer.Option(min=1, metavar="SIZE", help="The edge of the cube of links that opens.")
    ],
    replicas: Annotated[
        int, typer.Option(metavar="N", help="Rungs from the open defect to the periodic theory.")
    ],
    lattice: Extents = None,
    flow: Annotated[
        str | None,
        typer.Option(metavar="RUN|NAME", help="A model whose layers carry fields in the swaps."),
    ] = None,
    group: GroupName = None,
    action: Action = None,
    c1: C1 = None,
    open_time: Annotated[bool, typer.Option("--open-time", hidden=True)] = False,
    n: Count = 100,
    updates: Updates = 2,
    overrelaxation: Overrelaxation = 1,
    rounds: Annotated[
        int,
        typer.Option(
            metavar="N", help="Rounds of swaps, and of updates near the defect, in each update."
        ),
    ] = 4,
    margin: Annotated[
        int, typer.Option(metavar="SITES", help="How many sites those reach from the defect.")
    ] = 1,
    thermalisation: Thermalisation = 100,
    chains: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Whole ladders. [default: 1]")
    ] = None,
    measure: observables.Names = None,
    flow_time: observables.FlowTime = None,
    flow_step: observables.FlowStep = 0.05,
    save: shell.Save = None,
    format: shell.Format = None,
    precision: shell.Precision = "double",
    seed: shell.Seed = None,
    as_json: shell.Json = False,
    modules: shell.Modules = None,
    start: starts.File = None,
) -> None:
    """Unfreeze the topological charge by parallel tempering at a defect."""
    from lqflow.groups.group import Group
    from lqflow.jobs.loading import load_on_all_hosts
    from lqflow.lattice.actions import named_action
    from lqflow.models.tempering import Tempering

    lattice, group, u = starts.read(context, start, lattice, group)
    model = None if flow is None else load_on_all_hosts(flow, modules or ())
    prior = Tempering(
        model.prior.group if model and not group else Group(group or "su3"),
        named_action(action, beta, c1, open_time, None),
        defect,
        replicas,
        model,
        updates=updates,
        overrelaxation=overrelaxation,
        thermalisation=thermalisation,
        rounds=rounds,
        margin=margin,
    )
    drawing = Drawing(
        context, lattice, n, chains, measure, save, format, precision, seed, flow_time, flow_step
    )
    _run(prior, u, drawing, as_json)


def _run(prior: "Prior", u: "HostField | None", drawing: Drawing, as_json: bool) -> None:
    from lqflow.analysis.tables import aligned, diagnostics
    from lqflow.jobs.sample import ensemble_run
    from lqflow.lattice.actions import action_text
    from lqflow.sampling.prior_means import sample_prior

    n, extents, start = drawing.n, parse_lattice(drawing.lattice or ""), time.perf_counter()
    activity, waiting = drawing.context.info_name or "", "compiling and thermalising"
    found, seed = drawing.run(activity, prior, sample_prior, ensemble_run, waiting, start=u)
    ladder, lines = _ladder(found, n)
    data = {
        **ladder,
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
    shell.report_estimates(as_json, data, "\n".join([title, aligned(rows), *lines]))


def _ladder(found: dict[str, "Estimate"], n: int) -> tuple[dict[str, Any], list[str]]:
    """Takes what tempering reports out of `found`, as JSON and as text."""
    from lqflow.analysis.tables import aligned
    from lqflow.models.tempering import LADDER, SWAPS, TRIPS

    if SWAPS not in found:
        return {}, []
    rates, ladder, trips = found.pop(SWAPS), found.pop(LADDER).value, found.pop(TRIPS).value * n
    data = {
        SWAPS: rates.value.tolist(),
        f"{SWAPS}_error": rates.error.tolist(),
        LADDER: ladder.tolist(),
        "round_trips": round(trips),
    }
    rows = [
        ("ladder", *(f"{c:.3f}" for c in ladder)),
        ("swaps accepted", *(f"{rate:.3f}" for rate in rates.value), ""),
    ]
    return data, [aligned(rows), f"{round(trips)} round trips"]
