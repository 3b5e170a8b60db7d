"""Helpers that the tests of live nodes share."""

from vil_localizer.formats import stamp_of
from vil_localizer.formats.calibration.frame_tree import matrix_of


def transforms(graph, parent, child):
    return {
        stamp_of(item): matrix_of(item.transform)
        for message in graph.heard["/tf"]
        for item in message.transforms
        if (item.header.frame_id, item.child_frame_id) == (parent, child)
    }


def diagnosed(graph, text):
    return any(text in message.status[0].message for message in graph.heard["/diagnostics"])


def call(graph, service, kind, **fields):
    client = graph.node.create_client(kind, service)
    graph.spin_until(client.service_is_ready)
    future = client.call_async(kind.Request(**fields))
    graph.spin_until(future.done)
    return future.result()
