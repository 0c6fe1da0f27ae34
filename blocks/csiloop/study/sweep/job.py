"""One point's work, with all that a worker on another machine needs for it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csiloop.errors import RunError
from csiloop.feedback.registry import find_scheme
from csiloop.feedback.scheme import Scheme
from csiloop.loop.choices import with_best_uplink
from csiloop.loop.design import Design
from csiloop.loop.downlink import downlink_flowgraph
from csiloop.loop.results import summarize
from csiloop.loop.working_out import work_out
from csiloop.scenario import Scenario
from csiloop.study.sweep.fingerprint import Fingerprint
from csiloop.study.sweep.identity import channel_file
from csiloop.study.sweep.plan import Point
from csiloop.usercode import Sources, code_file, relocated, split_swap

#: `--target-ci` takes no point further than this.
MAX_TARGET_FRAMES = 10**7
_MAY_NAME_FILES = {"scheme", "channel", "swap"}


@dataclass(frozen=True)
class Job:
    """A point to run.

    Attributes:
        given: the settings as the user gave them, for the result.
        settings: the same with whole paths, whatever the worker's own folder.
        scheme: the class, unless it is in one of the `sources`.
    """

    given: dict[str, Any]
    settings: dict[str, Any]
    target_ci: float | None
    scheme: type[Scheme] | None
    sources: Sources
    fingerprint: Fingerprint | None

    @classmethod
    def of(cls, point: Point, target_ci: float | None) -> "Job":
        scenario = point.scenario
        portable = _with_whole_paths(scenario)
        code = [portable.scheme, *(split_swap(swap)[1] for swap in portable.swap or ())]
        return cls(
            scenario.as_plain(),
            portable.model_dump(exclude_unset=True),
            target_ci,
            None if code_file(scenario.scheme) else find_scheme(scenario.scheme),
            {path: path.read_bytes() for path in map(code_file, code) if path},
            point.fingerprint,
        )

    def run(self) -> dict[str, Any]:
        """Return the `result`, which is that of `csiloop run`, and the sum rate's `bins`."""
        try:
            design = work_out(Scenario(**self.settings), self.scheme, sources=self.sources)
            fingerprint = Fingerprint.of(design)
            result, bins = self._run_to_target(with_best_uplink(design))
        except RunError as error:
            raise RunError(f"{self.given['scheme']}: {error}") from error
        for key in self.given.keys() & _MAY_NAME_FILES:
            if result["scenario"][key] == Scenario(**self.settings).as_plain()[key]:
                result["scenario"][key] = self.given[key]
        if self.fingerprint and not self.fingerprint.behaves_like(fingerprint.probe):
            result["warnings"].append(
                f"{self.given['scheme']} gave other numbers on the worker than in the command; "
                "seed its randomness, and name its files in options"
            )
        return {"result": result, "bins": bins, "fingerprint": vars(fingerprint)}

    def _run_to_target(self, system: Design) -> tuple[dict[str, Any], dict[str, Any]]:
        while True:
            report = downlink_flowgraph(system).run(system.scenario.mode)
            if "sum_rate_bins" not in report["meter"]:
                raise RunError("a sweep needs the stock meter's result; subclass SinrMeter")
            result = summarize(system, report)
            frames = self._frames_for_target(system, result)
            if frames == result["frames"]:
                return result, report["meter"]["sum_rate_bins"]
            # Again from frame 0, so that `csiloop run` repeats the point from its scenario.
            system = system.changed(scenario=system.scenario.changed(frames=frames))

    def _frames_for_target(self, system: Design, result: dict[str, Any]) -> int:
        frames, half_width = result["frames"], result["sum_rate_ci95"]
        if self.target_ci is None or (half_width is not None and half_width <= self.target_ci):
            return frames
        available = system.channel.num_frames
        most = MAX_TARGET_FRAMES if available is None else available - system.warm_up
        if frames >= most or system.doppler == 0 or result["partial"]:
            result["warnings"].append(
                f"the interval is still over --target-ci after {frames} frames"
            )
            return frames
        growth = 4.0 if half_width is None else min(1.1 * (half_width / self.target_ci) ** 2, 100.0)
        return min(100 * math.ceil(frames * growth / 100), most)


def _with_whole_paths(scenario: Scenario) -> Scenario:
    here, data = Path.cwd(), channel_file(scenario)
    return scenario.changed(
        scheme=relocated(scenario.scheme, here),
        swap=[relocated(swap, here) for swap in scenario.swap or ()],
        channel=data.absolute() if data else scenario.channel,
    )
