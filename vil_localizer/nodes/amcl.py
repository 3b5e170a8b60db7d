"""The `amcl` node: the lifecycle that Nav2 expects of its localizer, on behalf of the stages.

It has a process of its own, so that no slow frame delays its heartbeat.
"""

import uuid
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.srv import ChangeState
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import TransitionCallbackReturn
from rclpy.lifecycle.node import LifecycleNodeMixin
from rclpy.node import Node
from rclpy.task import Future
from std_msgs.msg import Bool
from std_srvs.srv import Empty

from . import topics

try:
    from bond.msg import Status as Heartbeat
except ImportError:
    Heartbeat = None
try:
    from nav2_msgs.srv import SetInitialPose
except ImportError:
    SetInitialPose = None

_HEARTBEAT_PERIOD_S, _HEARTBEAT_TIMEOUT_S = 0.1, 4.0  # as Nav2's own servers have them
_REMINDER_PERIOD_S = 10.0


class AmclNode(LifecycleNodeMixin, Node):
    """Configuring ends once the stages are ready. The fuser publishes map → odom while active."""

    def __init__(self) -> None:
        Node.__init__(self, "amcl")
        LifecycleNodeMixin.__init__(self, callback_group=ReentrantCallbackGroup())
        self._starts_itself = self.declare_parameter("autostart", False).value
        self._state_word = self.create_publisher(Bool, topics.IS_ACTIVE, topics.LATCHED)
        self._bond = Heartbeat and self.create_publisher(Heartbeat, topics.BOND, topics.EVERY_FRAME)
        self._bond_id, self._ready = "", Future()
        self._state_word.publish(Bool(data=False))
        service = next(each for each in self.services if each.srv_type is ChangeState)
        service.callback = partial(self._change_state, service.callback)
        # Every image updates the pose, with or without motion.
        self.create_service(Empty, topics.NO_MOTION_UPDATE, lambda _, response: response)
        if SetInitialPose:
            self._poses = self.create_publisher(PoseWithCovarianceStamped, topics.INITIAL_POSE, 1)
            self.create_service(SetInitialPose, topics.SET_INITIAL_POSE, self._set_initial_pose)
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_HEARTBEAT_PERIOD_S, self._tick, clock=steady)
        self.create_timer(_REMINDER_PERIOD_S, self._remind, clock=steady)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        if not self._bond and not self._starts_itself:
            self.get_logger().warning(
                "the package 'bond' is missing; install it, or set the manager's bond_timeout to 0"
            )
        self._bond_id = str(uuid.uuid4())
        self._state_word.publish(Bool(data=True))
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        # Nav2's manager drops its end of the bond before or after this, and needs no farewell.
        self._bond_id = ""
        self._state_word.publish(Bool(data=False))
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_deactivate

    def _set_initial_pose(self, request: Any, response: Any) -> Any:
        self._poses.publish(request.pose)
        return response

    async def _change_state(self, change: Any, request: Any, response: Any) -> Any:
        transition = request.transition
        if transition.label == "configure" or transition.id == transition.TRANSITION_CONFIGURE:
            await self._ready
        try:
            return change(request, response)
        except RuntimeError:  # rclpy's answer to a transition that this state does not have
            response.success = False
            return response

    def _starting_stages(self) -> list[str]:
        """A stage opens these once its code is compiled, and its calibration and map are in."""
        count_readers, full = self.count_subscribers, self.resolve_topic_name
        counts = {
            "features": self.count_publishers(full(topics.TRACKS)),
            "map_server": count_readers(full(topics.KEYPOINTS)),
            "pose_solver": count_readers(full(topics.MATCHES)),
            "fuser": count_readers(full(topics.TRACKS)),
        }
        return [name for name, count in counts.items() if not count]

    def _remind(self) -> None:
        if not self._ready.done():
            names = ", ".join(self._starting_stages())
            self.get_logger().info(f"waiting for {names} to compile, or for their calibration")

    def _tick(self) -> None:
        if not self._ready.done() and not self._starting_stages():
            self._ready.set_result(None)
            if self._starts_itself:
                self.trigger_configure()
                self.trigger_activate()
        if self._bond and self._bond_id:
            beat = Heartbeat(
                id=self.get_name(),
                instance_id=self._bond_id,
                active=True,
                heartbeat_timeout=_HEARTBEAT_TIMEOUT_S,
                heartbeat_period=_HEARTBEAT_PERIOD_S,
            )
            beat.header.stamp = self.get_clock().now().to_msg()
            self._bond.publish(beat)
