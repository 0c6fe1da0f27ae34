"""Flags that several commands share. Those of the scenario are made from its fields."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from csiloop import scenario as settings
from csiloop.errors import InputError
from csiloop.loop.scenario_file import read_settings, refuse_code
from csiloop.scenario import Scenario

if TYPE_CHECKING:
    from csiloop.runtime.network import Network

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else."
)
profile_option = click.option(
    "--profile", is_flag=True, help="Show each block's share of the time."
)
record_option = click.option(
    "--record",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Store the waveforms here as SigMF.",
)
insecure_option = click.option(
    "--insecure", is_flag=True, help="Allow unencrypted links to other machines."
)
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(min=0.1),
    default=60.0,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for an absent or silent peer.",
)


class ScenarioCommand(click.Command):
    """A command that takes a scenario file and every setting as a flag.

    Its function gets `settings`: the file's, overridden by the flags, and not yet checked.

    Args:
        repeatable: settings whose flag may be given several times.
        defaults: how to describe those that this command changes.
        sections, also: take only the settings under these headings, and these others.
    """

    def __init__(
        self,
        *args: Any,
        repeatable: Collection[str] = (),
        defaults: dict[str, str] | None = None,
        sections: Collection[str] | None = None,
        also: Collection[str] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._sections: dict[str, list[click.Parameter]] = {}
        for key in Scenario.model_fields:
            if key in settings.SECTIONS:
                title = settings.SECTIONS[key]
            if sections is None or title in sections or key in also:
                self._sections.setdefault(title, []).append(
                    _setting_option(key, key in ("swap", *repeatable), (defaults or {}).get(key))
                )
        self.params += [
            click.Option(
                ["--allow-code"],
                is_flag=True,
                help="Let the scenario file name Python files, as a scheme or a swap.",
            ),
            click.Argument(
                ["scenario_file"],
                required=False,
                type=click.Path(path_type=Path),
                metavar="[SCENARIO.toml]",
            ),
            *(option for section in self._sections.values() for option in section),
        ]

    def invoke(self, context: click.Context) -> Any:
        given = {key: context.params.pop(key, None) for key in Scenario.model_fields}
        flags = {
            key: list(v) if isinstance(v, tuple) else v
            for key, v in given.items()
            if v not in (None, ())
        }
        path, allow_code = context.params.pop("scenario_file"), context.params.pop("allow_code")
        stored = read_settings(path) if path else {}
        if path and not allow_code:
            refuse_code(path, {key: value for key, value in stored.items() if key not in flags})
        context.params["settings"] = settings.override(stored, flags)
        return super().invoke(context)

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        shown = [option for option in self.get_params(context) if isinstance(option, click.Option)]
        own = [option for option in shown if option.name not in Scenario.model_fields]
        for title, options in ({"Options": own} | self._sections).items():
            with formatter.section(title):
                formatter.write_dl(
                    [row for option in options if (row := option.get_help_record(context))]
                )


def _setting_option(key: str, repeatable: bool, default: str | None) -> click.Option:
    field, flag = Scenario.model_fields[key], settings.flag(key)
    if field.annotation is bool:
        return click.Option([f"{flag}/--no-{flag[2:]}"], default=None, help=field.description)
    words = settings.choices(key)
    text = (field.description or "").split(" [default")
    if words:
        text[0] += f" One of {', '.join(words)}."
    if default or field.default is not None:
        shown = f"{field.default:g}" if isinstance(field.default, float) else field.default
        text[1:] = [f": {default or shown}]"]
    kind = (
        "N" if settings.is_numeric(key) else "LIST" if "float" in str(field.annotation) else "TEXT"
    )
    return click.Option(
        [flag], metavar="NAME" if words else kind, multiple=repeatable, help=" [default".join(text)
    )


def live_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add `live` and `live_port`, which `live_view` takes."""
    live = click.option("--live", is_flag=True, help="Watch the run in a browser, on loopback.")
    port = click.option(
        "--live-port",
        type=click.IntRange(0, 65535),
        default=0,
        metavar="N",
        help="Of that page. [default: any free one]",
    )
    return live(port(function))


def network_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add `address`, `keys`, `insecure` and `timeout`, which `network` takes."""
    address = click.option(
        "--address",
        multiple=True,
        metavar="ADDRESS",
        help="ipc://FOLDER, tcp://HOST:FIRST_PORT, or PART=ENDPOINT for each part. [default: a "
        "private folder]",
    )
    keys = click.option(
        "--keys", metavar="FOLDER", help="Encrypt with the keys that csiloop keys made."
    )
    return address(keys(insecure_option(timeout_option(function))))


def network(
    address: tuple[str, ...], keys: str | None, insecure: bool, timeout: float
) -> "Network":
    from csiloop.runtime.network import Network

    by_part = dict(item.split("=", 1) for item in address if "=" in item.partition("://")[0])
    if len(address) > 1 and len(by_part) < len(address):
        raise InputError("give one --address for all the parts, or PART=ENDPOINT once for each")
    return Network(by_part or next(iter(address), None), keys, insecure, timeout)
