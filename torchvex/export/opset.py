"""From ONNX's opset 18, the oldest that PyTorch writes, to 17. ONNX's converter lacks some steps."""

import onnx
from onnx import helper, numpy_helper

WRITTEN = 18
WANTED = 17
_IR_VERSION = 8  # the newest that runtimes of that opset read
# Each is harmless to drop at the values that PyTorch gives it.
_NEW_ATTRIBUTES = {"Resize": ("antialias", "keep_aspect_ratio_policy"), "Split": ("num_outputs",)}


def _drop(node: onnx.NodeProto, names: tuple[str, ...]) -> None:
    for attribute in [one for one in node.attribute if one.name in names]:
        node.attribute.remove(attribute)


def _axes_as_attribute(node: onnx.NodeProto, constants: dict[str, onnx.TensorProto]) -> None:
    _drop(node, ("noop_with_empty_axes",))
    if len(node.input) > 1 and (name := node.input.pop()):
        if name not in constants:
            raise ValueError(f"its {node.op_type} needs opset {WRITTEN}, which deepImageJ cannot run")
        node.attribute.append(helper.make_attribute("axes", numpy_helper.to_array(constants[name]).tolist()))


def lower(model: onnx.ModelProto) -> None:
    """In place."""
    graph = model.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {
        node.output[0]: node.attribute[0].t
        for node in graph.node
        if node.op_type == "Constant" and node.attribute[0].name == "value"
    }
    for node in graph.node:
        _drop(node, _NEW_ATTRIBUTES.get(node.op_type, ()))
        if node.op_type.startswith("Reduce") and node.op_type != "ReduceSum":
            _axes_as_attribute(node, constants)
    used = {name for node in graph.node for name in node.input}
    for tensor in [one for one in graph.initializer if one.name not in used]:
        graph.initializer.remove(tensor)
    for node in [one for one in graph.node if one.op_type == "Constant" and one.output[0] not in used]:
        graph.node.remove(node)
    for part in (*graph.node, *graph.value_info, *graph.initializer, *graph.input, *graph.output, graph):
        part.ClearField("metadata_props")  # stack traces, with the paths of this machine
    del model.opset_import[:]
    model.opset_import.append(helper.make_opsetid("", WANTED))
    model.ir_version = _IR_VERSION
    try:
        onnx.checker.check_model(model)
    except onnx.checker.ValidationError as error:
        raise ValueError(f"this model needs opset {WRITTEN}, which deepImageJ cannot run ({error})") from None
