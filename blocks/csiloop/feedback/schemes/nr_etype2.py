"""5G NR Release 16 enhanced Type II feedback."""

import dataclasses
from typing import Annotated

from pydantic import Field, PositiveInt

from csiloop.errors import InputError, UnfitSchemeError
from csiloop.feedback.codes.etype2.code import EnhancedTypeTwoCode
from csiloop.feedback.codes.etype2.format import COMBINATIONS
from csiloop.feedback.codes.nr_array import PortLayout, legal_subbands
from csiloop.feedback.codes.subbands import Subbands
from csiloop.feedback.scheme import FeedbackSetup
from csiloop.feedback.standard import Configuration, StandardScheme


class NrEnhancedTypeTwo(StandardScheme):
    """5G's enhanced Type II codebook: a few coefficients over chosen beams and delays.

    Args:
        combination: the standard's parameter combination. Fixing it also allows all K0
            coefficients; otherwise the terminal keeps no more than the budget allows.
        subbands: N3.
        r: reports in each subband.
        n2: the array's rows, where the scenario has no `--array`.
    """

    variable = True

    def __init__(
        self,
        setup: FeedbackSetup,
        combination: Annotated[int, Field(ge=1, le=8)] | None = None,
        subbands: PositiveInt | None = None,
        r: Annotated[int, Field(ge=1, le=2)] | None = None,
        n2: PositiveInt = 1,
    ) -> None:
        layout, grid = (
            PortLayout.of("nr-etype2", setup.num_antennas, n2, setup.array, least=4),
            setup.statistics.grid,
        )
        if not legal_subbands(grid):
            raise UnfitSchemeError(
                "nr-etype2 reports on subbands, which takes at least 3 subcarriers"
            )
        # Of the subband counts that give the same number of delays, the finest serves best.
        finest: dict[tuple[int, ...], Configuration] = {}
        for per_subband in [r] if r else [1, 2]:
            for count, width in sorted(legal_subbands(grid, per_subband)):
                for each in [combination] if combination else COMBINATIONS:
                    code = EnhancedTypeTwoCode(layout, each, count, per_subband, rank=setup.rank)
                    if code.is_legal and subbands in (None, count):
                        code = code if combination else _trimmed(code, setup.bits)
                        kind = (
                            each,
                            per_subband,
                            code.num_delays,
                            code.num_kept,
                            code.num_bits <= setup.bits,
                        )
                        finest[kind] = _configuration(code, Subbands.of(grid, count, width))
        if not finest:
            raise (InputError if setup.rank == 1 else UnfitSchemeError)(
                "nr-etype2 has no such configuration: 4 antennas allow combinations 1 and 2, 7 "
                "and 8 need 32, r=1 and a rank up to 2, "
                f"and r=1 takes subbands from {sorted(dict(legal_subbands(grid)))}"
            )
        super().__init__(
            setup, "nr-etype2", list(finest.values()), fixed=bool(combination or subbands or r)
        )


def _trimmed(code: EnhancedTypeTwoCode, bits: int) -> EnhancedTypeTwoCode:
    """Keep as many coefficients as fit, or else one."""
    limited = (dataclasses.replace(code, limit=limit) for limit in range(code.num_allowed, 0, -1))
    return next(each for each in limited if each.num_bits <= bits or each.limit == 1)


def _configuration(code: EnhancedTypeTwoCode, subbands: Subbands) -> Configuration:
    details = {
        "n1": code.layout.n1,
        "n2": code.layout.n2,
        "combination": code.combination,
        "subbands": code.num_subbands,
        "r": code.per_subband,
        "coefficients": code.num_kept,
        "pmi_bits": code.pmi_bits,
    }
    return Configuration(code, subbands.members, subbands.centres, details)
