"""The XFeat network (Potje et al., CVPR 2024), as an ONNX graph around a flat weight array."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import Array, require
from ...errors import InputError

CELL_PX, SIZE_STEP_PX, DIMENSIONS = 8, 32, 64
_NORM_EPSILON = 1e-5
_OPSET, _IR_VERSION = 13, 7


class _Convolution(NamedTuple):
    outputs: int
    size: int = 3
    stride: int = 1
    is_linear: bool = False  # otherwise it has batch normalization and a ReLU


_C = _Convolution
# Each chain's input channels and layers, under the names that the published weights use.
_CHAINS = {
    "skip1": (1, [_C(24, 1, is_linear=True)]),
    "block1": (1, [_C(4), _C(8, stride=2), _C(8), _C(24, stride=2)]),
    "block2": (24, [_C(24), _C(24)]),
    "block3": (24, [_C(64, stride=2), _C(64), _C(64, 1)]),
    "block4": (64, [_C(64, stride=2), _C(64), _C(64)]),
    "block5": (64, [_C(128, stride=2), _C(128), _C(128), _C(64, 1)]),
    "block_fusion": (64, [_C(64), _C(64), _C(64, 1, is_linear=True)]),
    "heatmap_head": (64, [_C(64, 1), _C(64, 1), _C(1, 1, is_linear=True)]),
    "keypoint_head": (64, [_C(64, 1), _C(64, 1), _C(64, 1), _C(65, 1, is_linear=True)]),
}


def _kernel_shapes(chain: str) -> list[tuple[int, int, int, int]]:
    first, layers = _CHAINS[chain]
    inputs = [first, *(layer.outputs for layer in layers)]
    return [(x.outputs, n, x.size, x.size) for x, n in zip(layers, inputs, strict=False)]


WEIGHT_COUNT = sum(
    int(np.prod(shape)) + shape[0] for chain in _CHAINS for shape in _kernel_shapes(chain)
)


def flat_weights(published: Mapping[str, Array]) -> Array:
    """Each layer's kernel and then its bias, with the batch normalization folded in."""

    def tensor(name: str, shape: tuple[int, ...]) -> Array:
        if name not in published or published[name].shape != shape:
            raise InputError(f"is not XFeat's network: it has no '{name}' of shape {shape}")
        return published[name].astype(np.float64)

    parts = []
    for chain, (_, layers) in _CHAINS.items():
        for k, (layer, shape) in enumerate(zip(layers, _kernel_shapes(chain), strict=True)):
            name = f"{chain}.{k + (chain == 'skip1')}"  # there, the pooling is layer 0
            if layer.is_linear:
                parts += [tensor(f"{name}.weight", shape), tensor(f"{name}.bias", shape[:1])]
                continue
            mean, variance = (
                tensor(f"{name}.layer.1.running_{key}", shape[:1]) for key in ("mean", "var")
            )
            gain = (np.abs(variance) + _NORM_EPSILON) ** -0.5
            kernel = tensor(f"{name}.layer.0.weight", shape)
            parts += [kernel * gain[:, None, None, None], -mean * gain]
    weights = np.concatenate([part.ravel() for part in parts]).astype(np.float32)
    if not np.isfinite(weights).all():
        raise InputError("has weights that are not finite")
    return weights


class _Graph:
    """Takes the weights in the order of `_CHAINS`."""

    def __init__(self, weights: Array) -> None:
        self._onnx, self._unused = require("onnx", "learned"), weights
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def node(self, operator: str, *inputs: str, **attributes: object) -> str:
        name = f"node{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def constant(self, values: Array) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(values, name))
        return name

    def _next_weights(self, *shape: int) -> str:
        taken, self._unused = np.split(self._unused, [np.prod(shape)])
        return self.constant(taken.reshape(shape))

    def chain(self, name: str, x: str) -> str:
        for layer, shape in zip(_CHAINS[name][1], _kernel_shapes(name), strict=True):
            kernel, bias = self._next_weights(*shape), self._next_weights(shape[0])
            pads, strides = [layer.size // 2] * 4, [layer.stride] * 2
            x = self.node("Conv", x, kernel, bias, pads=pads, strides=strides)
            x = x if layer.is_linear else self.node("Relu", x)
        return x

    def enlarged(self, x: str, factor: int) -> str:
        scales = self.constant(np.array([1, 1, factor, factor], np.float32))
        return self.node("Resize", x, "", scales, mode="linear")

    def serialized(self, image: str, outputs: list[str]) -> bytes:
        helper, kind = self._onnx.helper, self._onnx.TensorProto.FLOAT
        graph = helper.make_graph(
            self._nodes,
            "xfeat",
            [helper.make_tensor_value_info(image, kind, [1, 1, "height", "width"])],
            [helper.make_tensor_value_info(name, kind, None) for name in outputs],
            self._constants,
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
        return bytes(model.SerializeToString())


def _model(weights: Array) -> bytes:
    graph = _Graph(weights)
    node, chain = graph.node, graph.chain
    skipped = chain("skip1", node("AveragePool", "image", kernel_shape=[4, 4], strides=[4, 4]))
    eighth = chain("block3", chain("block2", node("Add", chain("block1", "image"), skipped)))
    sixteenth = chain("block4", eighth)
    coarsest = chain("block5", sixteenth)
    pyramid = node("Sum", eighth, graph.enlarged(sixteenth, 2), graph.enlarged(coarsest, 4))
    descriptors = chain("block_fusion", pyramid)
    reliability = node("Sigmoid", chain("heatmap_head", descriptors))
    # Each cell's 64 pixels compete with a 65th class, which says that it has no keypoint.
    logits = chain("keypoint_head", node("SpaceToDepth", "image", blocksize=CELL_PX))
    bounds = (graph.constant(np.array([value], np.int64)) for value in (0, CELL_PX**2, 1))
    chances = node("Slice", node("Softmax", logits, axis=1), *bounds)
    heat = node("DepthToSpace", chances, blocksize=CELL_PX)
    channels_last = node("Transpose", descriptors, perm=[0, 2, 3, 1])
    return graph.serialized("image", [channels_last, reliability, heat])


class Network:
    """Runs on one thread; several threads may call it at once."""

    def __init__(self, weights: Array) -> None:
        runtime = require("onnxruntime", "learned")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._session = runtime.InferenceSession(
            _model(np.asarray(weights, np.float32)), options, providers=["CPUExecutionProvider"]
        )

    def __call__(self, image: Array) -> tuple[Array, Array, Array]:
        """Each cell's descriptor and reliability, and each pixel's chance of being a keypoint.

        The image's sides must be multiples of `SIZE_STEP_PX`.
        """
        values = image.astype(np.float32)
        values -= values.mean()
        values /= np.sqrt(np.vdot(values, values) / values.size + _NORM_EPSILON)
        descriptors, reliability, heat = self._session.run(None, {"image": values[None, None]})
        return descriptors[0], reliability[0, 0], heat[0, 0]
