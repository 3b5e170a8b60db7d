"""YAML, JSON, OpenCV's XML and KITTI's text, each as nested mappings."""

import json
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...errors import InputError
from ..text import read_small_text, read_yaml

KITTI_LINE = re.compile(r"^ *(calib_time|P0|S_(rect_)?0\d|R): ?[-\d]", re.MULTILINE)
_COMMENT_LINE = re.compile(r"^ *//.*", re.MULTILINE)


def _element(element: ElementTree.Element) -> Any:
    if len(element):
        return {child.tag: _element(child) for child in element}
    return (element.text or "").strip().strip('"')


def _xml(text: str, path: Path) -> Any:
    if "<!DOCTYPE" in text:  # its entities could grow without bound
        raise InputError(f"{path}: not OpenCV's XML, which has no DOCTYPE")
    try:
        return _element(ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text)))
    except (ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: not valid XML: {error}") from None


def _json(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            return read_yaml(path)  # which forgives a last comma and comments
        except InputError:
            raise InputError(f"{path}: not valid JSON: {error}") from None


def read_document(path: Path) -> Any:
    text = read_small_text(path)
    if text.lstrip().startswith("<"):
        return _xml(text, path)
    if (uncommented := _COMMENT_LINE.sub("", text)).lstrip().startswith("{"):
        return _json(uncommented, path)
    if path.suffix.lower() == ".txt" and KITTI_LINE.search(text):
        lines = (line.partition("#")[0].partition(":") for line in text.splitlines())
        return {key.strip(): value for key, _, value in lines}
    return read_yaml(path)
