"""The `csiloop` command, and how each kind of failure leaves it."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import click

from csiloop.cli import channel_file, leaderboard, learning, listing, radio, run, sweeps
from csiloop.errors import InputError, RunError, one_line
from csiloop.version import __version__

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="csiloop")
def csiloop() -> None:
    """A test bench for channel-state feedback in multiuser MIMO-OFDM.

    Start with `csiloop run`. Exit status: 0 done, 1 failure at run time, 2 bad input,
    130 interrupted.
    """


for _module in (run, sweeps, leaderboard, learning, radio, listing, channel_file):
    for _command in _module.COMMANDS:
        csiloop.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line with these arguments, or the program's own, and exit."""
    _exit_after(arguments, None)


def part_main(part: str, build: Callable[..., None]) -> NoReturn:
    """Be `csiloop run --part`, with the program's own flags, on blocks that `build` wires.

    `build(graph, system, stock)` gets an empty flowgraph, and the standard loop's blocks by name.
    """
    _exit_after(["run", *sys.argv[1:], "--part", part], build)


def _exit_after(arguments: Sequence[str] | None, build: Callable[..., None] | None) -> NoReturn:
    # Before NumPy loads: starting a pool of threads is slow, and runs never use it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="csiloop: %(message)s")
    try:
        sys.exit(csiloop.main(arguments, "csiloop", standalone_mode=False, obj=build))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(_BAD_INPUT)
    except click.ClickException as error:
        _fail(" ".join(error.format_message().split()), _BAD_INPUT)
    except InputError as error:
        _fail(one_line(error), _BAD_INPUT)
    except RunError as error:
        _fail(one_line(error), _FAILED)
    except OSError as error:
        _fail(
            f"{error.strerror or error}: {error.filename or 'while writing'}; "
            "mend that and run it again",
            _FAILED,
        )
    except MemoryError:
        _fail("out of memory; lower --batch or the sizes", _FAILED)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", _INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"csiloop: {message}", err=True)
    sys.exit(status)
