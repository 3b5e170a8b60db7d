"""A survey of a bag."""

from pathlib import Path

from ...config import Config
from ...formats.recordings import files_of_bag, reading
from .survey import Survey


def survey_bag(path: Path, config: Config) -> Survey | None:
    """None if it is no bag."""
    if not (files := files_of_bag(path)):
        return None
    with reading(path, files) as reader:
        types = {name: info.msgtype or "" for name, info in reader.topics.items() if info.msgcount}
        survey = Survey(types, config, is_live=False)
        transforms = [name for name in types if name.endswith(("/tf", "/tf_static"))]
        wanted = {*survey.wanted_topics, *transforms}
        links = [link for link in reader.connections if link.topic in wanted]
        for link, arrival_ns, raw in reader.messages(links) if links else ():
            message = reader.deserialize(raw, link.msgtype)
            if link.topic in transforms:
                survey.add_transforms(message, arrival_ns, link.topic.endswith("_static"))
            else:
                survey.streams[link.topic].add(message, arrival_ns)
    return survey
