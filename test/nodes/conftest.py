import pytest
from diagnostic_msgs.msg import DiagnosticArray

from benchmarks.ros_graph import RosGraph
from vil_localizer.features import FeatureExtractor
from vil_localizer.fusion import Fuser
from vil_localizer.matching import MapServer
from vil_localizer.solvers import PoseSolver


@pytest.fixture(scope="session")
def compiled_kernels():
    """Compiling takes minutes on a busy machine, and must not count against any wait."""
    for stage in (FeatureExtractor, MapServer, PoseSolver, Fuser):
        stage.warm_up()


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
