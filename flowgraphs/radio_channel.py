"""The air: the fading, the downlink emulators and the feedback link.

    python flowgraphs/radio_channel.py [SCENARIO.toml] [any flag of csiloop run]

Start base_station.py and terminals.py in two other shells, in any order, with the same
scenario. To swap a block in one part, see "Parts in separate shells" in docs/python.md.
"""

import sys

import csiloop

csiloop.main(["run", "--part", "radio_channel", *sys.argv[1:]])
