"""Measurements that train or sample for long. Finished runs in the output folder are reused."""

import argparse
import dataclasses
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import lqflow
from benchmarks.results import Table
from benchmarks.timing import command, with_error
from lqflow.config.catalogue import earlier_presets
from lqflow.config.reading import read_config
from lqflow.config.schema import Config
from lqflow.io.run_folder import RunFolder
from lqflow.lattice.exact import exact_values

KEY = jax.random.key(0)


def _train(options: argparse.Namespace, preset: str, settings: Sequence[str]) -> tuple[Path, dict]:
    run = options.out / re.sub(r"[^\w.=-]", "_", "-".join([Path(preset).name, *settings]))
    found = command("train", preset, "--out", run, settings=settings)
    steps = f"{found['resumed_from']} to {found['steps']}"
    return run, {"run": run.name, "steps": steps, "training, s": found["wall_seconds"]}


def _sample(options: argparse.Namespace, run: Path) -> dict[str, Any]:
    lattice = ["--lattice", options.lattice] if options.lattice else []
    arguments = *lattice, "-n", options.n, "--seed", 0, "--precision", options.precision
    found = command("sample", run, *arguments)
    names = "ess", "log_weight_variance", "log_z", "plaquette"
    plain = {name: found[name] for name in ("lattice", "n", "seconds_per_sample", "peak_gb")}
    return plain | {name: with_error(found, name) for name in names}


def quality(options: argparse.Namespace) -> Iterator[Table]:
    run, training = _train(options, options.preset, options.set)
    yield Table("A preset, trained and then sampled", [training | _sample(options, run)])


def volumes(options: argparse.Namespace) -> Iterator[Table]:
    """The shipped su3-4d-best on lattices that it never saw, and the README's figure."""
    rows = []
    for extent, n in (4, 1024), (8, 1024), (12, 64), (16, 32):
        arguments = "--lattice", f"{extent}^4", "-n", n, "--seed", 0, "--precision", "single"
        table = "--save", options.out / f"best-{extent}", "--format", "none"
        found = command("sample", "su3-4d-best", *arguments, *table)
        figures = {
            name: with_error(found, name) for name in ("ess", "log_weight_variance", "log_z")
        }
        series = round(exact_values(3, 1.0, (extent,) * 4).log_z, 3)
        rows.append({"L": extent, "n": n, **figures, "series": str(series)})
    yield Table("su3-4d-best: SU(3) at β = 1, single precision", rows)

    figure = Figure((6.4, 3.4), layout="constrained")
    axes, sizes = figure.subplots(), np.linspace(3, 17, 100)
    ess, errors = ([100 * getattr(row["ess"], k) for row in rows] for k in ("value", "error"))
    per_site = rows[0]["log_weight_variance"].value / 4**4
    axes.errorbar([row["L"] for row in rows], ess, errors, fmt="o", label="su3-4d-best, 32 layers")
    axes.plot(
        sizes, 100 * np.exp(-per_site * sizes**4), "C0", alpha=0.4, label="predicted from $4^4$"
    )
    axes.plot(8, 75, "C1s", label="Abbott et al., spectral, 288 layers")
    axes.plot(8, 9, "C1^", label="Abbott et al., residual, 128 layers")
    axes.set(xlabel="L", ylabel="ESS, %", xticks=[4, 8, 12, 16], ylim=(0, 104))
    axes.set_title("SU(3) on $L^4$ at β = 1, from the Haar measure", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(options.out / "volumes.png", dpi=130)


def annealing(options: argparse.Namespace) -> Iterator[Table]:
    """A stochastic flow at a physical coupling, and plain protocols with as much wall time."""
    settings = ["prior={beta=5.9, thermalisation=200}", "target.beta=6.0", "train.steps=200"]
    settings += ["flow.stochastic={levels=4}", "flow.layers=[{scale=0.05, nonlinear=true}]"]
    run, training = _train(options, "su3-4d-snf", [*settings, *options.set])
    model, rows = lqflow.load(run), []

    def measure(name: str, model: lqflow.Model, n: int) -> lqflow.Samples:
        found = lqflow.sample(KEY, model, options.lattice, n, batch=2, precision="single")
        figures = {
            "ESS": found.ess,
            "var(log w)": found.log_weight_variance,
            "ln Z ratio": found.log_z,
        }
        rows.append({"protocol": name, "n": n, "seconds": n * found.seconds_per_sample, **figures})
        return found

    def without_layers(levels: int) -> lqflow.Model:
        flow = dataclasses.replace(model.flow, layer=None, levels=levels)
        return dataclasses.replace(model, flow=flow, params=())

    ours = measure("4 levels, with layers", model, options.n).seconds_per_sample
    plain = lqflow.sample(
        KEY, without_layers(4), options.lattice, options.n, batch=2, precision="single"
    )
    ratio = ours / plain.seconds_per_sample
    measure("4 levels, no layers", without_layers(4), round(options.n * ratio))
    # The prior's own updates take a fixed part of each sample's time.
    levels = round(ratio * (4 + model.prior.updates)) - model.prior.updates
    measure(f"{levels} levels, no layers", without_layers(levels), options.n)
    for row in rows:  # the times are never quite equal
        row["error in 30 s"] = row["ln Z ratio"].error * (row["seconds"] / 30) ** 0.5
    yield Table("Training the layers", [training | {"run": "β = 5.9 to 6.0"}])
    yield Table("SU(3) from β = 5.9 to 6.0, at equal wall time", rows)


def findings(options: argparse.Namespace) -> Iterator[Table]:
    """The paper's two: control variates beat the total gradient, and a nearer prior helps."""
    variants = {
        "total gradient, Haar prior": ["train.estimator=total"],
        "control variates, Haar prior": [],
        "control variates, β = 0.5 prior": ["prior.beta=0.5"],
    }
    figure, window, rows = Figure((9, 3.4), layout="constrained"), 30, []
    panels = figure.subplots(1, 2, sharey=True)
    with_networks = {
        "spectral-4d": str(earlier_presets("spectral-4d")[-1]),
        "residual-4d": "residual-4d",
    }
    for (title, preset), panel in zip(with_networks.items(), panels, strict=True):
        for label, settings in variants.items():
            run, training = _train(options, preset, [*settings, *options.set])
            rows.append(training | _sample(options, run))
            variances = RunFolder(run).history()["log_weight_variance"]
            mean = np.convolve(variances, np.ones(window) / window, "valid")
            panel.semilogy(np.arange(len(mean)) + window / 2, mean, label=label)
        panel.set(title=title, xlabel="step")
    panels[0].set_ylabel(f"var(log w) on $4^4$, mean of {window} steps")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(options.out / "findings.png", dpi=110)
    yield Table("Three ways to train the paper's flows", rows)


def _flops_per_sample(config: Config) -> float:
    """XLA counts the body of a scan once, so count a step of the scanned layer on its own."""
    stack = config.build_flow()
    model = dataclasses.replace(config.model(KEY), flow=stack.layer, params=stack.layer.init(KEY))
    trainer = dataclasses.replace(config.trainer(model), batch=1)
    lowered = jax.jit(trainer.step).lower(KEY, jax.eval_shape(trainer.init, KEY))
    return lowered.cost_analysis()["flops"] * stack.depth


def paper_cost(options: argparse.Namespace) -> Iterator[Table]:
    """The paper's architectures at full depth on 8^4: one real step, and one sample."""
    for preset in "paper-residual", "paper-spectral":
        with tempfile.TemporaryDirectory() as folder:
            settings = [*options.set, "train.steps=1", "train.batch=1"]
            step = command("train", preset, "--out", folder, "--devices", 1, settings=settings)
            samples = command("sample", folder, "-n", 2, "--batch", 1, "--devices", 1)
        config = read_config(preset, options.set)
        flops, whole_run = _flops_per_sample(config), config.train.steps * config.train.batch
        row = {
            "step at batch 1, s": step["seconds_per_step"],
            "FLOP": flops,
            "peak GB": step["peak_gb"],
            "compiling, s": step["compile_seconds"],
            "one sample, s": samples["seconds_per_sample"],
            "whole run, days": whole_run * step["seconds_per_step"] / 86400,
            "whole run, FLOP": whole_run * flops,
        }
        yield Table(preset, [row])
