import pytest
from diagnostic_msgs.msg import DiagnosticArray

from benchmarks.ros_graph import RosGraph
from vil_localizer.warm_up import load_kernels


@pytest.fixture(scope="session")
def compiled_kernels():
    """Compiling takes minutes on a busy machine, and must not count against any wait."""
    load_kernels()


@pytest.fixture
def bare_graph():
    """For tests that start no stage."""
    with RosGraph() as running:
        yield running


@pytest.fixture
def graph(compiled_kernels):
    with RosGraph() as running:
        running.listen("/diagnostics", DiagnosticArray)
        yield running
