"""Rates, SINR and estimation error, with honest intervals."""
