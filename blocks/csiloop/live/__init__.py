"""The page behind `csiloop run --live`."""
