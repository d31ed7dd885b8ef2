"""Compiled code as bytes. Unlike JAX's own cache, which is keyed by the trace, this also spares tracing."""

from __future__ import annotations

import hashlib
import os
import pickle
import platform
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable


def _environment() -> bytes:
    """All that compiled code depends on besides its description: the libraries and the processor."""
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text(encoding="utf-8").splitlines() if processor.exists() else [platform.node()]
    # The first two such lines describe the first core. Where there are none, the machine's name must do.
    features = [line for line in lines if line.startswith(("flags", "Features", "model name"))][:2] or [platform.node()]
    facts = (
        jax.__version__,
        jaxlib.__version__,
        platform.python_version(),
        platform.machine(),
        features,
        os.environ.get("XLA_FLAGS"),
    )
    return hashlib.sha256(repr(facts).encode()).digest()


_ENVIRONMENT = _environment()


def name(description: str) -> str:
    """The name under which code with this description is kept."""
    return hashlib.sha256(_ENVIRONMENT + description.encode()).hexdigest()


def dumps(compiled: Any) -> bytes:
    """A compiled function as bytes."""
    return zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), zlib.Z_BEST_SPEED)


def loads(content: bytes, devices: list) -> Any:
    """The inverse of `dumps`. It runs code, so the bytes must come from a private place."""
    code, in_tree, out_tree = pickle.loads(zlib.decompress(content))
    return serialize_executable.deserialize_and_load(
        code, in_tree, out_tree, backend=devices[0].client, execution_devices=devices
    )
