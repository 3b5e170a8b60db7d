import pytest
from diagnostic_msgs.msg import DiagnosticArray

from benchmarks.ros_graph import RosGraph


@pytest.fixture
def graph():
    with RosGraph() as running:
        running.listen("/diagnostics", DiagnosticArray)
        yield running
