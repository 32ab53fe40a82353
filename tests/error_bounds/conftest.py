import pytest

import fvi_cli


@pytest.fixture
def solve(request, monkeypatch):
    """`fvi_cli.solve` on the array engine, or under `EVERY_ENGINE` on each engine and number of threads in turn."""
    engine, _, threads = getattr(request, "param", "array").partition("-")
    monkeypatch.setenv("FVI_THREADS", threads or "1")

    def on_this_engine(model, overrides):
        run = fvi_cli.solve(model, overrides | {"solver.engine": engine})
        assert run.summary["method"]["solver"]["engine"] == engine
        return run

    return on_this_engine
