from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import Imu

from ros_support import BareNode
from vil_localizer.formats import stamp_of
from vil_localizer.nodes import conversions
from vil_localizer.nodes.plumbing import SensorInput


def test_it_clashes_with_no_driver_and_turns_reliable_without_a_loss_or_a_repeat(bare_graph):
    def reliabilities():
        return {each.qos_profile.reliability for each in bare_graph.subscriptions("/imu", "stage")}

    def send(stamps):
        for stamp_ns in stamps:
            driver.publish(Imu(header=conversions.header(stamp_ns, "imu")))
        bare_graph.spin_until(lambda: sensor.drain() or stamp_ns in heard)

    node, heard = BareNode(bare_graph), []
    sensor = SensorInput(node, "imu", (Imu,), 100, lambda message: heard.append(stamp_of(message)))
    bare_graph.spin_until(lambda: reliabilities() == {ReliabilityPolicy.BEST_EFFORT})
    driver = bare_graph.node.create_publisher(Imu, "/imu", 100)
    bare_graph.spin_until(driver.get_subscription_count)
    send(range(5))
    bare_graph.spin_until(lambda: node.do_chores() or driver.get_subscription_count() == 2)
    send(range(5, 10))
    send(range(10, 15))
    assert heard == list(range(15))
    bare_graph.spin_until(lambda: sensor.drain() or reliabilities() == {ReliabilityPolicy.RELIABLE})
