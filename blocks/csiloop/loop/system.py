"""The public form of a scenario that is worked out."""

from dataclasses import FrozenInstanceError
from typing import NoReturn

from csiloop.feedback.scheme import Scheme
from csiloop.loop.choices import with_best_uplink
from csiloop.loop.design import Design
from csiloop.loop.working_out import work_out
from csiloop.scenario import Scenario


class System(Design):
    """Checks a scenario and designs its parts. It cannot be changed afterwards.

    What the scenario leaves open is settled by short trials on training draws.

    Args:
        stream: for `stream_flowgraph`, where by default the channel is fixed and the delay is 4.

    Attributes:
        scenario: the one given, with the values that followed from others filled in.
        statistics: the channel's long-term statistics.
        scheme: the feedback scheme, built for the budget.
        snr: linear.
        warm_up: frames that run before scoring starts.
        notes, warnings: what a reader of the result should know, and should not miss.

    Raises:
        InputError: the scenario cannot work.
    """

    def __init__(
        self, scenario: Scenario, scheme_class: type[Scheme] | None = None, *, stream: bool = False
    ) -> None:
        super().__init__(**vars(with_best_uplink(work_out(scenario, scheme_class, stream))))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise FrozenInstanceError(f"cannot set {name}; make a System of a changed scenario")
