import gc
import os
import shutil
from pathlib import Path

# Before NumPy loads: small matrices are faster on one thread, and the tests run side by side.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Loading PyTorch takes seconds, so its tests stand together, and one process gets them."""
    needs_torch = (
        "test_training",
        "test_sb3_wrappers",
        "[reinforcement-learning",
        "[own-model",
        "[gp-mpc",
        "test_baselines_run",
    )
    items.sort(key=lambda item: not any(name in item.nodeid for name in needs_torch))


def pytest_runtest_setup():
    # With PyTorch, Dask and CVXPY loaded, each full collection would walk a million objects.
    gc.freeze()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, and returns (status, stdout, stderr)."""
    import shlex

    from evaluation.cli import main

    def run(line):
        capsys.readouterr()
        return main(shlex.split(line)), *capsys.readouterr()

    return run


SPY = """
inner = write
def write(u):
    with open("written.txt", "a") as file:
        print(u[0], file=file)
    inner(u)
"""


@pytest.fixture(scope="session")
def commissioned(tmp_path_factory, worker_id):
    """A folder with the example oven, its log and its controller, made once for all workers."""
    from filelock import FileLock

    from evaluation import design_controller
    from evaluation.cli import main

    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "commissioned"
    with FileLock(f"{folder}.lock"):
        if not (folder / "c.npz").exists():
            folder.mkdir()
            for name in ("oven.py", "oven.toml"):
                shutil.copy(Path(__file__).parents[1] / "examples" / name, folder)
            line = ["record", f"{folder}/oven.toml", "--yes", "--out", f"{folder}/log.csv"]
            assert main(line) == 0
            design_controller(folder / "log.csv").agent.save(folder / "c.npz")
    return folder


@pytest.fixture
def oven(commissioned):
    """The example oven with its log.csv and c.npz. It notes its inputs in written.txt."""
    shutil.copytree(commissioned, ".", dirs_exist_ok=True)
    with Path("oven.py").open("a") as file:
        file.write(SPY)


@pytest.fixture
def no_boot(monkeypatch):
    """A pseudo-terminal has no bootloader to wait for."""
    monkeypatch.setattr(
        "evaluation.commissioning.rigs.links.serial_line.BOOT_SILENCE", 0.0, raising=False
    )


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("evaluation.benchmark.report.study.sections_of", lambda *_: [])


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("evaluation.benchmark.report.study.write_report", lambda *_: None)
