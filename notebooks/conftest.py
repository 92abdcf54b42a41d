"""What nbval leaves out: unexecuted cells, images, and kernels that can run side by side."""

import base64
import io
import os
import tempfile
from pathlib import Path

import nbval.kernel
import numpy as np
import pytest
from PIL import Image

from ssa_book import _execution

# Two images agree if at most this share of pixels differs by more than this much, out of 255.
SHARE, LEVELS = 1e-4, 16

os.environ["SSA_STRICT"] = "1"


class SeparateKernel(nbval.kernel.KernelManager):
    def __init__(self, **options):
        self.folder = tempfile.TemporaryDirectory(prefix="ssa-")
        super().__init__(**options, **_execution.sockets(Path(self.folder.name)))

    def start_kernel(self, **options):
        super().start_kernel(**options, extra_arguments=[_execution.NO_HISTORY])

    def shutdown_kernel(self, **options):
        super().shutdown_kernel(**options)
        self.folder.cleanup()


nbval.kernel.KernelManager = SeparateKernel


def images(outputs):
    encoded = [out["data"]["image/png"] for out in outputs if "image/png" in out.get("data", {})]
    opened = [Image.open(io.BytesIO(base64.b64decode(text))) for text in encoded]
    return [np.asarray(image.convert("RGB"), dtype=int) for image in opened]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    if not hasattr(item, "cell"):
        return (yield)
    result = yield
    if item.cell.source.strip() and item.cell.execution_count is None:
        item.raise_cell_error("This cell is stored unexecuted: run 'ssa book'")
    if not item.options["check"]:  # tagged nbval-ignore-output
        return result
    stored, fresh = images(item.cell.outputs), images(item.test_outputs)
    if [image.shape for image in stored] != [image.shape for image in fresh]:
        item.raise_cell_error("The figures differ in number or size")
    for old, new in zip(stored, fresh, strict=True):
        changed = (np.abs(old - new).max(axis=2) > LEVELS).mean()
        if changed > SHARE:
            item.raise_cell_error(f"The figure differs in {changed:.3%} of its pixels")
    return result
