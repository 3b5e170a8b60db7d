"""A survey of a bag."""

from pathlib import Path

from ...config import Config
from ...formats.recordings import BagReader, bag_files
from .survey import Survey


def survey_bag(path: Path, config: Config) -> Survey | None:
    """None if it is no bag."""
    if not (files := bag_files(path)):
        return None
    reader = BagReader(path, files)
    types = {name: topic.message_type for name, topic in reader.topics.items()}
    survey = Survey(types, config, is_live=False)
    transforms = [name for name in types if name.endswith(("/tf", "/tf_static"))]
    for arrival_ns, topic, message in reader.received({*survey.wanted_topics, *transforms}):
        if topic in transforms:
            survey.add_transforms(message, arrival_ns, topic.endswith("_static"))
        else:
            survey.streams[topic].add(message, arrival_ns)
    return survey
