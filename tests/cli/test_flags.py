from inspect import signature

from typer.models import OptionInfo

from lqflow.cli.main import app


def test_a_flag_that_is_spelt_as_its_value_is_named_outright():
    """Typer 0.27 would otherwise take --BETA, and refuse --beta."""
    spelt_alike = {}
    for command in app.registered_commands:
        for name, argument in signature(command.callback).parameters.items():
            for option in getattr(argument.annotation, "__metadata__", ()):
                if isinstance(option, OptionInfo) and (option.metavar or "").lower() == name:
                    # Inside `Annotated`, Typer keeps a flag's first name as its `default`.
                    spelt_alike[command.callback.__name__, name] = option.default
    assert spelt_alike["heatbath", "beta"] == "--beta"
    assert [key for key, spelling in spelt_alike.items() if spelling is ...] == []
