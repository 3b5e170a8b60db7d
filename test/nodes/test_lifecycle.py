"""The `amcl` node, called in the order of Nav2's lifecycle manager."""

from lifecycle_msgs.msg import State, Transition
from lifecycle_msgs.srv import ChangeState, GetState
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool

from ros_support import call, request
from vil_localizer.nodes import topics
from vil_localizer.nodes.amcl import AmclNode


def test_it_configures_once_the_stages_are_ready_and_tells_the_fuser_each_state(bare_graph):
    graph = bare_graph

    def change(transition):
        return request(
            graph, "/amcl/change_state", ChangeState, transition=Transition(id=transition)
        )

    def expect(future, state, succeeds=True):
        graph.spin_until(future.done)
        assert future.result().success == succeeds
        assert call(graph, "/amcl/get_state", GetState).current_state.id == state
        is_active = state == State.PRIMARY_STATE_ACTIVE
        graph.spin_until(lambda: graph.heard[topics.IS_ACTIVE][-1:] == [Bool(data=is_active)])

    graph.listen(topics.IS_ACTIVE, Bool, topics.LATCHED)
    graph.adopt(AmclNode())
    expect(change(Transition.TRANSITION_ACTIVATE), State.PRIMARY_STATE_UNCONFIGURED, False)

    configuring = change(Transition.TRANSITION_CONFIGURE)
    graph.node.create_publisher(PointCloud2, topics.TRACKS, 1)
    graph.listen(topics.KEYPOINTS, PointCloud2)
    graph.listen(topics.MATCHES, PointCloud2)
    graph.spin_for(0.3)
    assert call(graph, "/amcl/get_state", GetState).current_state.label == "unconfigured"
    assert not configuring.done()
    graph.listen(topics.TRACKS, PointCloud2)  # the fuser is the last
    expect(configuring, State.PRIMARY_STATE_INACTIVE)
    for transition, state in (
        (Transition.TRANSITION_ACTIVATE, State.PRIMARY_STATE_ACTIVE),
        (Transition.TRANSITION_DEACTIVATE, State.PRIMARY_STATE_INACTIVE),
        (Transition.TRANSITION_CLEANUP, State.PRIMARY_STATE_UNCONFIGURED),
        (Transition.TRANSITION_UNCONFIGURED_SHUTDOWN, State.PRIMARY_STATE_FINALIZED),
    ):
        expect(change(transition), state)
