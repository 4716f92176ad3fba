"""`lqflow heatbath`, `hmc` and `temper`, which make an ensemble with Markov chains."""

import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lqflow
from lqflow.cli import flags, machine, shell
from lqflow.cli.drawing import Drawing
from lqflow.cli.flags import count, flag, switch
from lqflow.cli.quarks import SeaQuarks
from lqflow.cli.theory import Start, Theory
from lqflow.errors import InputError
from lqflow.lattice.extents import format_lattice

if TYPE_CHECKING:
    from lqflow.lattice.derivatives import FieldFunction

_TUNED = "auto"
_COUNTS_OF_TEMPERING = "replicas", "rounds", "updates", "overrelaxation"

Count = Annotated[int, flag("N", "The number of configurations.", "-n", parser=count)]
OpenTime = Annotated[bool, switch("--open-time", "Open boundaries in time.")]
DefectSize = Annotated[int | None, flag("SIZE", "Open the boundary on a cube of links.", min=1)]
Updates = Annotated[int, flag("N", "Updates between configurations.", parser=count)]
Overrelaxation = Annotated[int, flag("N", "Overrelaxation sweeps after each heatbath sweep.")]
_SPELLINGS = "--thermalisation", "--thermalization"
Thermalisation = Annotated[
    int, flag("N", "Updates before the first configuration.", *_SPELLINGS, parser=count)
]
Chains = Annotated[
    int | None,
    flag("N", "Independent chains. [default: 4 or more, and one for each device]", min=1),
]


@machine.on_split_devices
def heatbath(
    theory: Theory,
    *,
    open_time: OpenTime = False,
    defect: DefectSize = None,
    n: Count = 100,
    updates: Updates = 2,
    overrelaxation: Overrelaxation = 1,
    thermalisation: Thermalisation = 100,
    chains: Chains = None,
    drawing: Drawing,
) -> None:
    """Run a conventional heatbath, and report the plaquette with its error.

    An action that has no heatbath gets HMC, which tunes its step while it thermalises.
    """
    from lqflow.models.chain_priors import chains_for

    action = theory.built(open_time, defect)
    start = theory.first_field()
    prior = chains_for(start.group, action, updates, overrelaxation, thermalisation)
    _run(prior, start, n, chains, drawing)


def _steps(text: str | int) -> int | str:
    return _TUNED if text == _TUNED else count(text)


@machine.on_split_devices
def hmc(
    context: typer.Context,
    theory: Theory,
    quarks: SeaQuarks,
    *,
    flow: Annotated[
        str | None, flag("RUN|NAME", "A model to change variables with. It sets the theory.")
    ] = None,
    open_time: OpenTime = False,
    defect: DefectSize = None,
    n: Count = 100,
    steps: Annotated[
        Any,
        flag(
            "N|auto",
            "Steps of the integrator in a trajectory. With auto, which is the default for quarks "
            "and your own action, they are tuned while thermalising.",
            parser=_steps,
        ),
    ] = 10,
    length: Annotated[float, flag("TIME", "The length of a trajectory.")] = 1.0,
    substeps: Annotated[
        list[int] | None,
        flag("N", "With quarks, the steps of each shorter time scale in turn.", min=1),
    ] = None,
    updates: Updates = 1,
    thermalisation: Thermalisation = 100,
    chains: Chains = None,
    drawing: Drawing,
) -> None:
    """Run Hybrid Monte Carlo, for an action or through a flow. --kappa adds two flavours."""
    from lqflow.lattice.action import couplings_of

    start = theory.first_field()
    no_theory = Theory(context, lattice=theory.lattice, start=theory.start)
    has_options = open_time or defect or quarks.are_given or substeps
    kernel: lqflow.Kernel
    if flow is None and (theory.beta is not None or theory.action):
        action = quarks.added_to(theory.built(open_time, defect))
        if couplings_of(action) is None and flags.is_left_out(context, "steps"):
            steps = context.params["steps"] = _TUNED
        kernel = lqflow.HMC(
            action, None if steps == _TUNED else steps, length, substeps=substeps or ()
        )
        group = start.group
    elif flow is not None and theory == no_theory and not has_options:
        model = drawing.load(flow)
        kernel = lqflow.FlowHMC(model, None if steps == _TUNED else steps, length)  # type: ignore[arg-type]
        group = model.prior.group
    else:
        raise InputError("give the theory by --beta and its options, or by --flow, and not by both")
    _run(lqflow.MarkovChains(group, kernel, updates, thermalisation), start, n, chains, drawing)


@machine.on_devices
def temper(
    context: typer.Context,
    theory: Theory,
    quarks: SeaQuarks,
    *,
    defect: Annotated[
        int | None,
        flag("SIZE", "The edge of the cube of links that opens. [default: by a trial]", min=1),
    ] = None,
    replicas: Annotated[
        int | None,
        flag("N", "Rungs from the open defect to the periodic theory. [default: by a trial]"),
    ] = None,
    flow: Annotated[
        str | None, flag("RUN|NAME", "A model whose layers carry fields in the swaps.")
    ] = None,
    open_time: Annotated[bool, typer.Option("--open-time", hidden=True)] = False,
    n: Count = 100,
    updates: Updates = 2,
    overrelaxation: Overrelaxation = 1,
    rounds: Annotated[
        int, flag("N", "Rounds of swaps, and of updates near the defect, in each update.")
    ] = 4,
    margin: Annotated[int, flag("SITES", "How many sites those reach from the defect.")] = 1,
    thermalisation: Thermalisation = 100,
    chains: Annotated[int | None, flag("N", "Whole ladders. [default: 1]", min=1)] = None,
    drawing: Drawing,
) -> None:
    """Unfreeze the topological charge by parallel tempering at a defect.

    Unless both --defect and --replicas are given, a short trial chooses them, and also those of
    --updates, --overrelaxation and --rounds that you leave out. Their defaults below hold only
    without a trial.

    --kappa adds two flavours of quarks, and HMC then takes the place of the heatbath.
    """
    model = None if flow is None else drawing.load(flow)
    start = theory.first_field(model.prior.group.name if model else "su3")
    action = quarks.added_to(theory.built(open_time, None))
    settings = {"defect": defect, "replicas": replicas, "rounds": rounds}
    settings |= {"updates": updates, "overrelaxation": overrelaxation}
    if defect is None or replicas is None:
        if model is not None:
            raise InputError("--flow needs --defect, which is that of the flow, and --replicas")
        given = {
            name: each for name, each in settings.items() if not flags.is_left_out(context, name)
        }
        settings = _by_trial(start, action, given, margin)
        context.params |= settings  # the job remembers them, and goes on without another trial
    size = settings.pop("defect")
    prior = lqflow.Tempering(
        start.group,
        action,
        size,  # type: ignore[arg-type]
        model=model,
        thermalisation=thermalisation,
        margin=margin,
        **settings,  # type: ignore[arg-type]
    )
    _run(prior, start, n, chains, drawing)


def _by_trial(
    start: Start, action: "FieldFunction", given: dict[str, Any], margin: int
) -> dict[str, Any]:
    """The flags of `temper` that a trial chooses. It does not follow --seed, so that runs agree."""
    import jax

    from lqflow.runtime import hosts, planning

    if planning.current():
        raise InputError("a plan runs no trial: give --defect and --replicas")
    kept = {name: given[name] for name in given.keys() & {"replicas", "rounds", "overrelaxation"}}

    def choose() -> tuple[dict[str, int], str]:
        theory = start.group, action, start.lattice
        trial = lqflow.choose_tempering(
            jax.random.key(0), *theory, size=given.get("defect"), margin=margin, **kept
        )
        counts = {name: getattr(trial.tempering, name) for name in _COUNTS_OF_TEMPERING}
        return {"defect": trial.tempering.size} | counts | given, str(trial)

    shell.note("A short trial chooses the settings that you left out.")
    chosen, table = hosts.from_leader(choose)
    words = " ".join(f"--{name} {value}" for name, value in chosen.items())
    shell.note(f"{table}\nIt chose {words}")
    return chosen


def _run(prior: "lqflow.Prior", start: Start, n: int, chains: int | None, drawing: Drawing) -> None:
    from lqflow.models.model import without_flow
    from lqflow.reports.summaries import of_chains

    began = time.perf_counter()
    stream, table, seed = drawing.run(without_flow(prior), start.lattice, n, chains, start.u)
    summary = of_chains(stream.means(table), stream.n, stream.lattice)
    summary.data["seconds"] = time.perf_counter() - began
    if isinstance(prior, lqflow.Tempering):
        names = "defect", *_COUNTS_OF_TEMPERING
        summary.data["tempering"] = {name: drawing.context.params[name] for name in names}
    theory = f"{prior.group}, {stream.target}"
    if drawing.context.info_name == "heatbath" and "acceptance" in table.diagnostics:
        theory += ", by HMC since it has no heatbath"
    title = f"{theory}, {stream.n} fields on {format_lattice(stream.lattice)}"
    drawing.report(title, seed, summary, prior.group.n)
