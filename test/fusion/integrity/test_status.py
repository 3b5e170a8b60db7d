import itertools

import pytest

from vil_localizer.fusion.integrity.status import Finding, Phase, StatusMachine
from vil_localizer.messages import Status

# The phase after each finding, in the order of `Finding`. A dot is no change.
EXPECTED = """
starting   searching .          .        .        .        .        .         .          .        .          .          .         .    .
searching  .         starting   tracking tracking .        .        .         .          .        .          .          .         .    starting
tracking   .         restarting .        .        .        .        disputed  disputed   coasting unverified unverified lost      lost starting
coasting   .         restarting .        .        tracking tracking disputed  disputed   .        adrift     unverified lost      lost starting
adrift     .         restarting .        .        tracking .        ambiguous restarting .        .          unverified lost      lost starting
disputed   .         restarting .        .        tracking .        ambiguous ambiguous  .        unverified unverified contested lost starting
contested  .         restarting .        .        tracking .        ambiguous ambiguous  .        unverified unverified .         lost starting
unverified .         restarting .        .        tracking .        ambiguous restarting .        .          .          .         lost starting
ambiguous  .         restarting .        tracking .        .        .         .          .        .          .          .         lost starting
lost       .         restarting tracking tracking .        .        .         .          .        .          .          .         .    starting
restarting lost      .          .        .        .        .        .         .          .        .          .          .         .    starting
"""  # noqa: E501
PAIRS = list(itertools.product(Phase, Finding))


def after(phase, finding):
    machine = StatusMachine(phase)
    machine.report(finding, "why")
    return machine


def test_every_pair_of_phase_and_finding():
    rows = {first: rest for first, *rest in map(str.split, EXPECTED.strip().splitlines())}
    for phase in Phase:
        for finding, name in zip(Finding, rows[phase.value], strict=True):
            machine = after(phase, finding)
            changes = [(c.status, c.phase, c.reason) for c in machine.take_changes()]
            assert machine.phase is (phase if name == "." else Phase(name))
            assert changes == ([] if name == "." else [(machine.status, name, "why")])


def test_only_independent_evidence_brings_a_pose_back_or_ends_a_suspicion():
    for phase, finding in PAIRS:
        before, machine = StatusMachine(phase), after(phase, finding)
        is_back = machine.status is Status.LOCALIZED and before.status is not Status.LOCALIZED
        is_cleared = before.is_suspect and machine.may_follow and not machine.is_suspect
        if is_back or is_cleared:
            assert finding in (Finding.RECOGNIZED, Finding.REPEATED, Finding.CONFIRMED)


@pytest.mark.parametrize("phase", Phase)
def test_no_pose_survives_a_fault_and_no_phase_is_a_dead_end(phase):
    for fault in (Finding.FILTER_FAILED, Finding.SENSORS_DISAGREE, Finding.TOO_UNCERTAIN):
        assert after(phase, fault).status is not Status.LOCALIZED
    machine = StatusMachine(phase)
    for finding in (Finding.STARTED, Finding.REPEATED, Finding.CONFIRMED):
        machine.report(finding, "")
    assert machine.phase is Phase.TRACKING
