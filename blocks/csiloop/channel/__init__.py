"""Channel models, their long-term statistics, fading sources and emulators."""
