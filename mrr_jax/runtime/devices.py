"""The names of devices, such as "gpu:1", and the devices that they stand for. JAX loads only to find them."""

from __future__ import annotations

import os
import re
from typing import Any, NamedTuple

from mrr_jax.errors import ModelError, listing
from mrr_jax.support.extras import install_command

VARIABLE = "MRR_JAX_DEVICE"
HOW_TO_INSTALL = (
    f"For an NVIDIA card on Linux, install the support with: {install_command('cuda13')} "
    f"(or, if nvidia-smi shows CUDA 12: {install_command('cuda12')})."
)
_NAME = re.compile(r"(?P<kind>cpu|gpu|cuda)(?::(?P<positions>all|[0-9]{1,4}(?:,[0-9]{1,4})*))?")
_VISIBLE = "CUDA_VISIBLE_DEVICES"
_OWN_CARD = "MRR_JAX_WORKER_CARD"  # set in a worker that sees only one card, for which every GPU's name then stands


class DeviceChoice(NamedTuple):
    """What a name means: "gpu:0,1" is the kind "gpu" at the positions 0 and 1."""

    kind: str
    positions: list[int] | None  # among this machine's devices; None for all, on every machine


def parse(name: object, source: str = "device=") -> DeviceChoice:
    """The meaning of a name. An error says that it came from `source`."""
    match = _NAME.fullmatch(name.lower().replace(" ", "")) if isinstance(name, str) else None
    if match is None:
        raise ModelError(
            f"{source} cannot be {name!r}. Give 'cpu' or 'gpu'; 'gpu:1' for the second card; or 'gpu:0,1' or "
            "'gpu:all' to share the animals between several."
        )
    kind = "cpu" if match["kind"] == "cpu" else "gpu"
    if match["positions"] == "all":
        return DeviceChoice(kind, None)
    positions = sorted(map(int, (match["positions"] or "0").split(",")))
    if len(set(positions)) < len(positions):
        raise ModelError(f"{source} names a device twice in {name!r}. Give each once.")
    return DeviceChoice(kind, positions)


def find(name: str | None = None) -> tuple[Any, ...]:
    """JAX's devices for a name; without one, for that in MRR_JAX_DEVICE; and without that, JAX's default."""
    import jax  # noqa: PLC0415 - a name is checked without loading JAX

    source = "device=" if name else f"--device or {VARIABLE}"
    name = name or os.environ.get(VARIABLE)
    if not name:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return (default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0],)
    kind, positions = parse(name, source)
    if kind == "gpu" and _OWN_CARD in os.environ:
        positions = [0]
    try:
        local = jax.local_devices(backend=kind)
    except RuntimeError as error:
        remedy = f"{HOW_TO_INSTALL} " if kind == "gpu" else ""
        raise ModelError(
            f"The device '{name}' was asked for, but JAX finds no {kind.upper()}. {remedy}"
            f"'mrr-jax info' lists the devices. JAX said: {error}"
        ) from None
    if positions is None:
        return tuple(sorted(jax.devices(kind), key=lambda device: device.id))
    if positions[-1] >= len(local):
        raise ModelError(
            f"The device '{name}' was asked for, but this process has only "
            f"{listing(f'{kind}:{k}' for k in range(len(local)))}."
        )
    return tuple(local[k] for k in positions)


def cards_for_workers(name: str | None) -> list[str]:
    """CUDA's names for the cards that workers share: those that the name numbers, or else all. Empty for a CPU."""
    import jax  # noqa: PLC0415

    chosen = find(name)
    if chosen[0].platform != "gpu":
        return []
    local = jax.local_devices(backend="gpu")
    name = name or os.environ.get(VARIABLE)
    is_numbered = ":" in name if name else isinstance(jax.default_device.value, jax.Device)
    positions = [device.local_hardware_id for device in local if device in chosen or not is_numbered]
    visible = os.environ.get(_VISIBLE)
    return [visible.split(",")[k].strip() if visible else str(k) for k in positions]


def keep_to(card: str) -> None:
    """Let this process see only one card. JAX must not have looked for devices yet."""
    os.environ[_VISIBLE] = card
    os.environ[_OWN_CARD] = card


def is_accelerator(device: Any) -> bool:
    """Whether the device wants wide batches, and is slow to wait for."""
    return device.platform != "cpu"
