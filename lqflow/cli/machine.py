"""Where a command runs: on which devices and hosts, or only as a plan."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import lqflow
from lqflow.cli import groups, shell
from lqflow.cli.flags import flag, switch
from lqflow.runtime import cores
from lqflow.runtime.cache import use_cache
from lqflow.runtime.planning import planning

Command = Callable[..., None]
FlagValues = dict[str, Any]


def _excuse_folder(context: typer.Context, target: str | None) -> str | None:
    """A plan writes nothing, so it does without `--out`."""
    if target is not None:
        context.default_map = {"out": os.devnull, **(context.default_map or {})}
    return target


@dataclass(frozen=True)
class Machine:
    """The flags of every command that computes."""

    devices: Annotated[
        int | None, flag("N", "CPU devices to use. [default: one for each core]", min=1, max=1024)
    ] = None
    coordinator: Annotated[str | None, flag("HOST:PORT", "Several hosts: where process 0 is.")] = (
        None
    )
    processes: Annotated[int | None, flag("N", "Several hosts: how many.", min=1)] = None
    process_index: Annotated[
        int | None, flag("INDEX", "Several hosts: this one's number, from 0.", min=0)
    ] = None
    detect_cluster: Annotated[
        bool, switch("--detect-cluster", "Several hosts: ask Slurm, Open MPI or the TPU pod.")
    ] = False
    host_timeout: Annotated[
        int, flag("SECONDS", "Several hosts: how long to wait for a silent one.", min=1)
    ] = 120
    split: Annotated[
        int, flag("N", "Share each field among so many devices, along time.", min=1)
    ] = 1
    plan: Annotated[
        str | None,
        flag(
            "TARGET",
            "Run nothing, and say whether the job fits on N devices: tpu-v5e-N, tpu-v6e-N, "
            "gpu-a100-N or gpu-h100-N.",
            is_eager=True,
            callback=_excuse_folder,
        ),
    ] = None

    def start(self, fields: int | None = None) -> None:
        """Set JAX up. By default a CPU gets no more devices than it has `fields` to work on."""
        import jax

        if self.devices or self.coordinator or self.detect_cluster:
            devices = self.devices or cores.default_cpu_devices()
        else:
            cpus = cores.default_cpu_devices(fields)
            devices = cpus and self.split * max(cpus // self.split, 1)
        if devices:
            # Called from a program in which JAX already runs, the command keeps its devices.
            with contextlib.suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", devices)
        cores.wait_for_slow_cores()
        use_cache()
        place = self.coordinator, self.processes, self.process_index
        if self.detect_cluster or place != (None, None, None):
            _keep_stdout_for_results()
            lqflow.connect_hosts(*place, detect=self.detect_cluster, timeout=self.host_timeout)


def start_jax(**flags: Any) -> None:
    """Set JAX up as a command with these flags of `Machine` would."""
    Machine(**flags).start()


def _fields_by_flags(values: FlagValues) -> int | None:
    if "files" in values:
        # A folder is listed only once JAX runs, so its files cannot be counted here.
        paths = [Path(name) for name in values["files"]]
        return len(paths) if all(path.is_file() for path in paths) else None
    if "n" not in values:
        return None
    chains = values.get("chains") or (1 if values.get("start") else None)
    limits = values["n"], values.get("batch"), chains
    # The replicas of one chain spread over the devices, and a trial may yet choose any number.
    if values.get("replicas", 1) is None:
        return None
    return min((values.get("replicas", 1) * limit for limit in limits if limit), default=None)


def on_devices(
    command: Command,
    *,
    can_split: bool = False,
    fields_at_once: Callable[[FlagValues], int | None] = _fields_by_flags,
) -> Command:
    """Give a command the flags of `Machine` and of its own groups, and run it on that machine.

    `fields_at_once` gives the most fields that the command works on together, if its flags tell.
    """

    @functools.wraps(command)
    def run(**values: Any) -> None:
        machine = groups.call(Machine, values)
        if machine.plan is None:
            machine.start(fields_at_once(values))
            from lqflow.runtime.hosts import finishing_together

            with finishing_together(), lqflow.split_fields(machine.split):
                groups.call(command, values)
        else:
            # A plan has the devices of its target, and must contact no host.
            with planning(machine.plan) as plan, lqflow.split_fields(machine.split):
                groups.call(command, values)
            shell.report(values["as_json"], plan.as_json(), str(plan))

    flags = groups.flags_of(command) | groups.flags_of(Machine)
    if not can_split:
        del flags["split"]
    # Typer reads these two.
    run.__signature__ = inspect.Signature(list(flags.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: each.annotation for name, each in flags.items()}
    return run


on_split_devices = functools.partial(on_devices, can_split=True)


def _keep_stdout_for_results() -> None:
    """The CPU collectives print to the process's stdout, where they would break the JSON."""
    if sys.stdout is sys.__stdout__:
        sys.stdout = open(os.dup(1), "w", encoding="utf-8")  # noqa: PTH123, SIM115
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
