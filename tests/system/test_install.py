"""The built wheel, away from the checkout."""

import sys
import zipfile

import pytest

from support import ROOT


@pytest.mark.slow
def test_a_wheel_runs_where_no_cache_can_be_written(start, tmp_path):
    start(
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        "--directory",
        tmp_path,
        cwd=ROOT,
    ).finish()
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for name in ("py.typed", "live/page.js", "channel/taps/profiles.json"):
        assert (site / "csiloop" / name).exists()
    assert (
        "csiloop = csiloop.cli:main" in next(site.glob("*.dist-info/entry_points.txt")).read_text()
    )
    # Files in the places of the cache folders stop even root from writing there.
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    variables = {
        "PYTHONPATH": str(site),
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
    }
    code = f"import csiloop; assert csiloop.__file__.startswith({str(site)!r}); csiloop.main()"
    program = start(
        sys.executable,
        "-c",
        code,
        "run",
        "--channel=eva",
        "--frames=20",
        "--json",
        cwd=tmp_path,
        env=variables,
    )
    out, errors = program.communicate(timeout=200)
    assert program.returncode == 0 and '"frames": 20' in out
    # Once, although there are sixteen processes.
    assert errors.count("compiling kernels") == 1
    assert "no cache can be written" in errors and "later runs load" not in errors
