import sys
from pathlib import Path

import cloudpickle
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


@pytest.fixture
def scheduler(_cluster):
    """The address of two real worker processes, shared by all tests. Do not kill them."""
    # Workers cannot import the test modules, so what those define must travel by value.
    for module in list(sys.modules.values()):
        if Path(__file__).parent in Path(getattr(module, "__file__", None) or "/").parents:
            cloudpickle.register_pickle_by_value(module)
    return _cluster.scheduler_address
