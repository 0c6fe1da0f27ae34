"""The terminals: demodulation, estimation, feedback encoding and the meters.

    python flowgraphs/terminals.py [SCENARIO.toml] [any flag of csiloop run]

Start base_station.py and radio_channel.py in two other shells, in any order, with the same
scenario. To swap a block in one part, see "Parts in separate shells" in docs/python.md.
"""

import sys

import csiloop

csiloop.main(["run", "--part", "terminals", *sys.argv[1:]])
