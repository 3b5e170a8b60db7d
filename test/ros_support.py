"""Helpers that the tests of live nodes share."""

import itertools
import math

from rclpy.duration import Duration
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from vil_localizer.config import Config
from vil_localizer.formats import open_recording, stamp_of
from vil_localizer.formats.calibration.frame_tree import matrix_of
from vil_localizer.messages import Frame, StoredFrame
from vil_localizer.nodes import make_player


class BareNode(Node):
    """What the plumbing asks of a stage, in the test's own process."""

    def __init__(self, graph, **settings):
        super().__init__("stage")
        self.config, self.is_managed, self.chores = Config(**settings), False, []
        graph.callback(self.destroy_node)

    def guarded(self, callback):
        return callback

    def do_chores(self):
        for chore in self.chores:
            chore()


def transforms(graph, parent, child):
    return {
        stamp_of(item): matrix_of(item.transform)
        for message in graph.heard["/tf"]
        for item in message.transforms
        if (item.header.frame_id, item.child_frame_id) == (parent, child)
    }


def diagnosed(graph, text):
    return any(text in message.status[0].message for message in graph.heard["/diagnostics"])


def wait_for_report(graph, name, accepts=lambda status: True):
    """Until that node sends a report that it wrote from now on: older ones may be on their way."""
    now_ns = graph.node.get_clock().now().nanoseconds
    graph.spin_until(
        lambda: any(
            stamp_of(m) > now_ns and m.status[0].name.endswith(name) and accepts(m.status[0])
            for m in graph.heard["/diagnostics"]
        )
    )


def deliver(graph, publisher, *messages):
    """Publish each once, and wait until the subscribers have acted on them."""
    graph.spin_until(publisher.get_subscription_count)
    for message in messages:
        graph.settle()  # so that they have found the publisher too, and have room
        publisher.publish(message)
    graph.spin_until(lambda: publisher.wait_for_all_acked(Duration(seconds=0.1)))
    graph.settle()


def request(graph, service, kind, **fields):
    client = graph.node.create_client(kind, service)
    graph.spin_until(client.service_is_ready)
    graph.settle()  # a server drops its response to a client that it has not yet found
    return client.call_async(kind.Request(**fields))


def call(graph, service, kind, **fields):
    future = request(graph, service, kind, **fields)
    graph.spin_until(future.done)
    return future.result()


def in_step(graph, events, namespace=""):
    """Yields the events for publishing, each image once the nodes have finished with the last.

    The nodes drop what they have no time for. By the clock, a busy machine would change the input.
    """
    tracks = graph.heard[f"{namespace}/vil/tracks"]
    for event in events:
        count = len(tracks)
        yield event
        if isinstance(event, Frame | StoredFrame):
            graph.spin_until(lambda count=count: len(tracks) > count)
            graph.settle()
    graph.settle()


class Replay:
    """The product's player, paced by the four nodes. It starts once they are ready."""

    def __init__(self, graph, recording, **settings):
        self._graph, self._played = graph, 0
        config = Config(**settings)
        self._player = make_player(open_recording(recording, config=config), config)
        graph.callback(self._player.destroy_node)
        graph.listen("/vil/tracks", PointCloud2)
        graph.wait_for_stages()
        self._player.wait_for_listeners(math.inf)
        graph.settle()

    def play(self, until=lambda: False):
        """From where it stopped, to the end or until that holds."""

        def rest(events, _):
            for event in itertools.islice(events, self._played, None):
                if until():
                    return
                self._played += 1
                yield event

        self._player.play(math.inf, lambda *given: in_step(self._graph, rest(*given)))

    def rewind(self):
        self._played = 0
