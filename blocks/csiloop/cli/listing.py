"""`csiloop list`, `csiloop graph` and `csiloop keys`."""

import inspect
import typing
from pathlib import Path
from typing import Any

import click

from csiloop.cli import options
from csiloop.cli.output import output_to_stderr, print_table
from csiloop.errors import InputError
from csiloop.scenario import Scenario

_TOPICS = ("schemes", "channels", "blocks")


@click.command("list")
@click.argument("topic", required=False, type=click.Choice(_TOPICS, case_sensitive=False))
def list_(topic: str | None) -> None:
    """List the schemes, channels and blocks, with their options."""
    listers = {"schemes": _schemes, "channels": _channels, "blocks": _blocks}
    for name in [topic] if topic else _TOPICS:
        click.echo(f"{name.capitalize()}:")
        print_table([(f"  {label}", text) for label, text in listers[name]()], left=2)


def _schemes() -> list[tuple[str, str]]:
    from csiloop.feedback.learning import trainer
    from csiloop.feedback.registry import find_scheme, scheme_names
    from csiloop.usercode import options_of

    rows = []
    for name in scheme_names():
        try:
            scheme = find_scheme(name)
        except InputError as error:
            rows.append((name, str(error)))
            continue
        rows.append((name, _first_line(scheme)))
        found = options_of(scheme) | (options_of(train) if (train := trainer(scheme)) else {})
        if described := [_describe(option) for option in found.values()]:
            rows.append(("", f"  {', '.join(described)}"))
    return rows


def _describe(option: inspect.Parameter) -> str:
    if typing.get_origin(option.annotation) is typing.Literal:
        return f"{option.name}={'|'.join(map(str, typing.get_args(option.annotation)))}"
    if option.default is option.empty:
        return option.name
    return f"{option.name}={'auto' if option.default is None else option.default}"


def _channels() -> list[tuple[str, str]]:
    from csiloop.channel.kinds import catalogue

    return list(catalogue().items())


def _blocks() -> list[tuple[str, str]]:
    import csiloop

    rows = []
    for namespace in (csiloop, csiloop.blocks, csiloop.sdr):
        for name in namespace.__all__:
            block = getattr(namespace, name)
            if (
                isinstance(block, type)
                and issubclass(block, csiloop.Block)
                and block is not csiloop.Block
            ):
                parameters = inspect.signature(block).parameters.values()
                arguments = (
                    p.name if p.default is p.empty else f"{p.name}={p.default!r}"
                    for p in parameters
                )
                rows += [
                    (name, _first_line(block)),
                    ("", f"  {namespace.__name__}.{name}({', '.join(arguments)})"),
                ]
    return rows


def _first_line(documented: type) -> str:
    return " ".join((documented.__doc__ or "").strip().split("\n\n")[0].split())


@click.command(cls=options.ScenarioCommand)
@click.option(
    "--format", "style", type=click.Choice(["mermaid", "dot"]), default="mermaid", show_default=True
)
def graph(settings: dict[str, Any], style: str) -> None:
    """Print a scenario's flowgraph as Mermaid or DOT."""
    from csiloop.loop.downlink import downlink_flowgraph
    from csiloop.loop.system import System
    from csiloop.runtime import diagram

    with output_to_stderr():
        system = System(Scenario(**settings))
        flowgraph = downlink_flowgraph(system)
    titles = {swap.block: f"{swap.block} (swapped)" for swap in system.swaps}
    click.echo((diagram.as_dot if style == "dot" else diagram.as_mermaid)(flowgraph, titles))


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), default="csiloop-keys")
def keys(folder: Path) -> None:
    """Make the keys that let parts talk across machines.

    FOLDER defaults to csiloop-keys. Copy it to each machine, and pass it as --keys.
    """
    from csiloop.runtime.keys import create_keys

    click.echo(f"wrote {create_keys(folder)}; keep it secret, and give every part --keys {folder}")


COMMANDS = (list_, graph, keys)
