"""OFDM: constellations, pilots, the modem and the terminal's channel estimator."""
