"""The base station: pilots, CSIT reconstruction, precoding and OFDM modulation.

    python flowgraphs/base_station.py [SCENARIO.toml] [any flag of csiloop run]

Start radio_channel.py and terminals.py in two other shells, in any order, with the same
scenario. To swap a block in one part, see "Parts in separate shells" in docs/python.md.
"""

import sys

import csiloop

csiloop.main(["run", "--part", "base_station", *sys.argv[1:]])
